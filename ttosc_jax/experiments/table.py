"""Results as text. The table is valid Markdown, so it can be pasted into a report."""

from collections.abc import Sequence
from typing import Any

HEADER = ("Policy", "Sees", "Delay (s)", "Minus Popularity (s)", "Above bound", "ms a decision")


def results_table(results: dict[str, Any]) -> str:
    """Every policy of `results`, best first, with the lower bound and what the intervals mean."""
    rows = [
        (
            name,
            row["sees"],
            _interval(row["delay_s"], row["ci95_s"]),
            _interval(row["minus_popularity_s"], row["minus_popularity_ci95_s"], sign="+"),
            "" if row["above_bound"] is None else f"{100 * row['above_bound']:.1f} %",
            "" if row["decision_s"] is None else f"{1000 * row['decision_s']:.3f}",
        )
        for name, row in results["policies"].items()
    ]
    bound = ("lower bound", "THE COMING FRAME", f"{results['lower_bound_s']:.3f}", "", "", "")
    lines = [
        markdown_table(HEADER, [bound, *rows]),
        "",
        f"{results['frames']} held-out frames in {results['episodes']} episode(s). Intervals are "
        "95 %, and differences are paired.",
    ]
    lines += [
        f"{name}: {row['capped_slots']} slot(s) reached the iteration cap, with a gap of up to "
        f"{row['max_gap_s']:.3g} s. Raise --max-iterations."
        for name, row in results["policies"].items()
        if row["capped_slots"]
    ]
    if "minus_today_s" in results:
        change = _interval(results["minus_today_s"], results["minus_today_ci95_s"], sign="+")
        lines.append(f"The plan's delay minus today's: {change} s.")
    lines += [
        f"{name} routes by its own rule, with {100 * row['routing_excess']:.1f} % more delay than "
        "the scheduler on the same deployments."
        for name, row in results["policies"].items()
        if row.get("routing_excess") is not None
    ]
    return "\n".join(lines)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    cells = [[one_line(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def one_line(text: str) -> str:
    """Without the control characters by which a name could steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def _interval(mean: float, half_width: float | None, sign: str = "") -> str:
    return f"{mean:{sign}.3f}" + ("" if half_width is None else f" ± {half_width:.3f}")
