"""Benchmark results as pictures."""

from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.reports.canvas import colour, plain_numbers, saved_figure

PEER_COLOURS = {"SCIP": "greedy", "plan_deployment": "last_frame", "gibbs": "popularity"}


def scaling(part: dict[str, list[Any]], path: Path) -> None:
    costs = {"frame_s": "Time a frame (s)", "compile_s": "Compiling (s)", "peak_gb": "Memory (GB)"}
    with saved_figure(path, 11, 6.5) as figure:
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
        plain_numbers(grid[0, 0].yaxis)
        for axes, label in zip(grid[:, 0], costs.values(), strict=True):
            axes.set_ylabel(label)
        for axes in grid[1:, 0]:
            axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        figure.suptitle(
            "Cost of training, from 5 cells, 20 services and 64 environments (8 for the cells)"
        )


def placement(part: dict[str, Any], path: Path) -> None:
    with saved_figure(path, 11, 3.8) as figure:
        panels = figure.subplots(1, len(part), squeeze=False)[0]
        for axes, (size, case) in zip(panels, part.items(), strict=True):
            ours = (curve for name, curve in case["curves"].items() if name != "SCIP")
            first_s = min(seconds for curve in ours for seconds, _ in curve) / 2
            for name, curve in case["curves"].items():
                look: Any = {"color": colour(PEER_COLOURS.get(name, name)), "label": name}
                if name == "SCIP":  # its best plan so far, up to its limit
                    seconds, delay_s = np.transpose([*curve, (case["limit_s"], curve[-1][1])])
                    axes.step(seconds.clip(first_s), delay_s, where="post", **look)
                else:
                    axes.plot(*np.transpose(curve), "o-", **look)
            axes.axhline(case["bound_s"], color=colour("bound"), ls=":", label="lower bound")
            axes.set(xscale="log", xlabel="Seconds", title=f"{size} (cells x services)")
            plain_numbers(axes.xaxis)
            axes.grid(alpha=0.3)
        figure.axes[0].set_ylabel("Delay of the frame (s)")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
