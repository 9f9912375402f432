"""The pictures of a run, and of a plan's trade-off."""

from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.reports.canvas import colour, saved_figure, short_label
from ttosc_jax.reports.tables import is_weighted, split_name

MOST_TICKS = 25
TRADED = {"cost": ("cost_per_hour", "Cost an hour"), "energy": ("watts", "Mean power (W)")}


def draw_results(folder: Path, results: dict[str, Any], learned: list[str]) -> None:
    _draw_comparison(folder, results)
    shown = dict.fromkeys([*learned, "planner", "popularity"])
    _draw_deployments(folder, results, [name for name in shown if name in results["policies"]])


def draw_learning_curve(
    folder: Path, metrics: dict[str, np.ndarray], results: dict[str, Any], algorithm: str
) -> None:
    with saved_figure(folder / "learning_curve.png", 8, 4.2) as figure:
        axes, rows, split = figure.subplots(), results["policies"], split_name(results)
        curve = (metrics["episode"], metrics["delay_s"], ".-")
        if not np.isnan(metrics["delay_s"]).all():
            axes.plot(*curve, color=colour(algorithm), label=f"{algorithm}, training", alpha=0.4)
        if (checked := ~np.isnan(metrics["validation_delay_s"])).any():
            curve = (metrics["episode"][checked], metrics["validation_delay_s"][checked], "o-")
            axes.plot(*curve, color=colour(algorithm), label=f"{algorithm}, validation checks")
        final = (metrics["episode"][-1], rows[algorithm]["delay_s"], "*")
        axes.plot(*final, color=colour(algorithm), ms=14, mec="k", label=f"{algorithm}, {split}")
        for name in ("greedy", "popularity", "static", "planner"):
            if name in rows:
                line: Any = {"color": colour(name), "ls": "--", "label": f"{name}, {split}"}
                axes.axhline(rows[name]["delay_s"], **line)
        if results["lower_bound_s"] is not None and not is_weighted(results):
            axes.axhline(results["lower_bound_s"], color="k", ls=":", label=f"lower bound, {split}")
        axes.locator_params("x", integer=True)
        axes.set(xlabel="Episodes of each environment", ylabel="Mean delay (s)")
        axes.set_title("Delay while training with exploration, and on unseen demand without")
        figure.legend(loc="outside right center", frameon=False)


def _draw_comparison(folder: Path, results: dict[str, Any]) -> None:
    rows, weighted = results["policies"], is_weighted(results)
    with saved_figure(folder / "comparison.png", 8, 1.5 + 0.36 * len(rows)) as figure:
        axes = figure.subplots()
        for place, (name, row) in enumerate(rows.items()):
            delay_s, half_width = row["delay_s"], row["ci95_s"] or 0
            delay_s, half_width = (row["objective_s"], 0) if weighted else (delay_s, half_width)
            hatch = "//" if row["clairvoyant"] else None
            axes.barh(place, delay_s, xerr=half_width, color=colour(name), hatch=hatch, ec="w")
            above = "" if row["above_bound"] is None else f", bound + {row['above_bound']:.1%}"
            axes.text(delay_s + half_width, place, f"  {delay_s:.3f} s{above}", va="center")
        if (bound_s := results["lower_bound_s"]) is not None:
            axes.axvline(bound_s, color="k", ls=":", label=f"lower bound, {bound_s:.3f} s")
            axes.legend(loc="upper right", frameon=False)
        marks = {True: "\n(sees the coming frame)", False: ""}
        labels = [name + marks[row["clairvoyant"]] for name, row in rows.items()]
        axes.set_yticks(range(len(rows)), labels)
        axes.invert_yaxis()
        axes.margins(x=0.5)
        axes.set_xlabel(
            "Delay with weighted energy and money (s)"
            if weighted
            else "Mean delay (s), with its 95 % interval"
        )
        axes.set_title(f"Delay on {results['frames']} {split_name(results)} frames")


def _draw_deployments(folder: Path, results: dict[str, Any], names: list[str]) -> None:
    height = min(3.5, 0.8 + 0.22 * len(results["cells"]))
    with saved_figure(folder / "deployment.png", 8, 1.4 + height * len(names)) as figure:
        panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
        for axes, name in zip(panels, names, strict=True):
            shares = results["policies"][name]["deployed_share"]
            image = axes.imshow(shares, vmin=0, vmax=1, cmap="Blues", aspect="auto")
            axes.set_yticks(*_ticks(results["cells"], MOST_TICKS // 2))
            axes.set_ylabel("Server")
            axes.set_title(f"{name}: {np.sum(shares, 1).mean():.1f} services a server")
        places, labels = _ticks(results["services"], MOST_TICKS)
        panels[-1].set_xticks(places, labels, rotation=90 if max(map(len, labels)) > 3 else 0)
        panels[-1].set_xlabel("Service")
        figure.colorbar(image, ax=panels, label="Share of scored frames deployed", shrink=0.6)


def _ticks(names: list[str], most: int) -> tuple[range, list[str]]:
    places = range(0, len(names), -(-len(names) // most))
    return places, [short_label(names[place]) for place in places]


def draw_trade_off(path: Path, found: dict[str, Any]) -> None:
    (key, label), points, today = TRADED[found["against"]], found["points"], found["today"]
    with saved_figure(path, 7, 4.4) as figure:
        axes, spots = figure.subplots(), dict[tuple[float, float], list[str]]()
        x, y = ([point[name] for point in points] for name in (key, "delay_s"))
        axes.plot(x, y, "o-", color=colour("ttosc"), label="Plans, by the number of their folder")
        for number, spot in enumerate(zip(x, y, strict=True)):
            spots.setdefault(spot, []).append(str(number))
        for spot, numbers in spots.items():
            axes.annotate(", ".join(numbers), spot, xytext=(5, 5), textcoords="offset points")
        if today:
            axes.plot(
                today[key], today["delay_s"], "*", color=colour("greedy"), ms=15, label="Today"
            )
        axes.set(xlabel=label, ylabel="Mean delay (s)", title=f"Delay against {found['against']}")
        axes.margins(0.08)
        axes.legend(frameon=False)
