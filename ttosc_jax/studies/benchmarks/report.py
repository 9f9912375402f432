"""Benchmark results as text, and the scaling plot."""

from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.reports.tables import markdown_table

MISSING_PEERS = "Peers that are not installed are left out. They come with the bench extra."


def scheduler(part: dict[str, Any]) -> str:
    lines = [
        f"One frame of {part['num_envs']} environments: {part['problems']:,} problems, of which "
        f"the peers get the {part['problems_for_peers']:,} with tasks and a replica.",
        _contest(part["times"]),
        f"Largest certified gap: {part['largest_relative_gap']:.1e} of a slot's delay.",
    ]
    if "delay_over_daqp" in part:
        lines.append("Delay over DAQP's: {:+.1e} to {:+.1e}.".format(*part["delay_over_daqp"]))
    return "\n\n".join(lines)


def latency(part: dict[str, Any]) -> str:
    slot, decision = _contest(part["slot"]), _contest(part["decision"])
    return f"One slot's routing:\n\n{slot}\n\nOne decision of all agents:\n\n{decision}"


def stages(part: dict[str, Any]) -> str:
    whole_s = part["frame_s"]
    seconds = part["stages_s"] | {"whole step": whole_s}
    rows = [(name, f"{1000 * s:.1f}", f"{s / whole_s:.0%}") for name, s in seconds.items()]
    update, matmul = part["update_gflops"], part["matmul_gflops"]
    return (
        f"{markdown_table(('Stage, timed alone', 'ms a frame', 'Of the step'), rows)}\n\n"
        f"{part['frames_per_s']:,.0f} frames/s. The update runs at {update:.0f} GFLOP/s, "
        f"{update / matmul:.0%} of a large matmul's {matmul:.0f}."
    )


def learning(part: dict[str, list[Any]]) -> str:
    ours_s = np.median([run["seconds"] for run in part["ttosc_jax"]])
    rows = []
    for name, runs in part.items():
        marks = ["" if run["reached"] else "over " for run in runs]
        each = (f"{mark}{run['seconds']:.0f}" for mark, run in zip(marks, runs, strict=True))
        seconds, rate, cores = (
            np.median([run[key] for run in runs]) for key in ("seconds", "frames_per_s", "cores")
        )
        ratio = f"{max(marks)}{seconds / ours_s:.1f}"
        rows.append((name, ", ".join(each), ratio, f"{rate:,.1f}", f"{cores:.1f}"))
    header = ("", "Seconds to 0.97 of Popularity, by seed", "Times ours", "Frames/s", "Cores")
    return markdown_table(header, rows)


def policies(part: dict[str, Any]) -> str:
    names = list(next(iter(part.values()))["delay_s"])
    delay_s = np.array([list(case["delay_s"].values()) for case in part.values()])
    yardstick_s = delay_s[:, [names.index("static"), names.index("last_frame")]].min(1)
    ratios = delay_s / yardstick_s[:, None]
    times = [case["times"].values() for case in part.values() if "times" in case]
    seconds = np.array([[row["median_s"] for row in each] for each in times])
    rows = [
        [name, f"{own_s:.3f}", *(f"{x:.3f}" for x in row)]
        for name, own_s, row in zip(part, yardstick_s, ratios, strict=True)
    ] + [["Mean", "", *(f"{x:.3f}" for x in ratios.mean(0))]]
    header = ["Delay over the yardstick", "Yardstick (s)", *names]
    if times:
        faster = seconds[:, 1] / seconds[:, 0]
        header += ["pretrained (ms)", "Times faster than plan_deployment"]
        for row, own_s, factor in zip(rows, seconds[:, 0], faster, strict=False):
            row += [_ms(own_s), f"{factor:.0f}"]
        rows[-1] += ["", f"median {np.median(faster):.0f}"]
    return markdown_table(header, rows)


def startup(part: dict[str, Any]) -> str:
    first, second = (
        "{median_s:.1f} s ({min_s:.1f} to {max_s:.1f})".format(**row) for row in part.values()
    )
    share = part["second"]["median_s"] / part["first"]["median_s"]
    return f"To the first update: {first}, then {second}, which is {share:.2f} of it."


def scaling(part: dict[str, list[Any]]) -> str:
    forms = ("{value}", "{frame_s:.3f}", "{compile_s:.0f}", "{peak_gb:.2f}")
    rows = [(name, *(f.format(**p) for f in forms)) for name in part for p in part[name]]
    return markdown_table(("Setting", "Value", "s a frame", "Compiling (s)", "Peak (GB)"), rows)


def draw_scaling(part: dict[str, list[Any]], path: Path) -> None:
    from ttosc_jax.reports.canvas import saved_figure

    costs = {"frame_s": "Time a frame (s)", "compile_s": "Compiling (s)", "peak_gb": "Memory (GB)"}
    with saved_figure(path, 9, 6.5) as figure:
        grid = figure.subplots(len(costs), len(part), sharex="col", sharey="row")
        for column, (name, points) in zip(grid.T, part.items(), strict=True):
            values = [point["value"] for point in points]
            for axes, key in zip(column, costs, strict=True):
                axes.semilogx(values, [point[key] for point in points], "o-", color="#0072B2")
                axes.grid(alpha=0.3)
            column[-1].set_xticks(values, map(str, values))
            column[-1].set_xticks([], minor=True)
            column[-1].set_xlabel(f"--{name.replace('_', '-')}")
        grid[0, 0].set_yscale("log")
        grid[0, 0].yaxis.set_major_formatter("{x:g}")  # the default writes formulas, which are off
        grid[0, 0].yaxis.set_minor_formatter("")
        for axes, label in zip(grid[:, 0], costs.values(), strict=True):
            axes.set_ylabel(label)
        for axes in grid[1:, 0]:
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        figure.suptitle("Cost of training, from 5 cells, 20 services and 64 environments")


def _contest(times: dict[str, Any]) -> str:
    rows = [
        (
            name,
            _ms(row["median_s"]),
            f"{_ms(row['min_s'])} to {_ms(row['max_s'])}",
            f"{row['median_s'] / times['ttosc_jax']['median_s']:,.1f}",
            f"{row['cores']:.1f}",
            f"{row['first_s'] - row['median_s']:.1f}" if name.startswith("ttosc_jax") else "",
        )
        for name, row in times.items()
    ]
    return markdown_table(
        ("", "Median (ms)", "Range", "Times ours", "Cores", "Compiling (s)"), rows
    )


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:,.0f}" if seconds >= 0.1 else f"{1000 * seconds:.3g}"
