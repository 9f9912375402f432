"""A sweep as lines with intervals. A policy keeps its colour; its variants are shades of it."""

import io
from typing import Any

import numpy as np
import pandas as pd

from ttosc_jax.core.errors import InputError, suggest
from ttosc_jax.reports.canvas import Figure, colour, our_style
from ttosc_jax.studies.sweeps.points import BOUND
from ttosc_jax.studies.sweeps.summary import naming_columns, summarise_sweep

LABELS = {
    "delay_s": "Mean delay on unseen demand (s)",
    "training_delay_s": "Mean delay while training (s)",
    "training_reward": "Reward of a frame while training (s saved)",
    "services_per_server": "Services on a server",
    "routing_excess": "Delay over the scheduler's, minus 1",
    "max_gap_s": "Largest certified gap (s)",
    "pulled_gb": "Pulled in a frame (GB)",
    "pull_mbps": "Pull rate (Mbit/s)",
    "failure_probability": "Chance that a server fails in a slot",
    "seconds": "Time to compute a point (s)",
    "episode": "Episodes of each environment",
    "num_cells": "Cells",
    "num_services": "Services",
    "zipf_exponent": "Zipf exponent",
    "mean_users": "Mean users of a cell",
    "storage_gb": "Storage of a server (GB)",
    "cpu_ghz": "CPU of a server (GHz)",
    "link_mbps": "Lowest and highest link rate (Mbit/s)",
    "slots_per_frame": "Slots in a frame",
}
VARIANTS = {
    "num_cells": "{} cells",
    "num_services": "{} services",
    "mean_users": "{} users",
    "cpu_ghz": "{} GHz",
}
MARKERS = "os^Dv<>P"


class Plot(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it without pyplot."""
        content = io.BytesIO()
        self.savefig(content, format="png")
        return content.getvalue()


def plot_sweep(table: pd.DataFrame, x: str, y: str = "delay_s") -> Figure:
    """Plot the column `y` of a `sweep`'s `table` against the setting `x`, as a Matplotlib figure.

    Each policy has a line with 95 % intervals, for each value of the other settings that vary.
    """
    with our_style():
        figure = Plot((7.5, 4), layout="constrained")
        draw_lines(figure.subplots(), table, x, y)
        figure.legend(loc="outside right center", frameon=False)
    return figure


def draw_lines(axes: Any, table: pd.DataFrame, x: str, y: str) -> None:
    names, summary = naming_columns(table), summarise_sweep(table)
    for name, known in ((x, names), (y, [n for n in summary if n not in names])):
        if name not in known:
            raise InputError(f"Cannot plot {name!r}. {suggest(str(name), known)}")
    values = list(dict.fromkeys(summary[x]))
    numeric = summary[x].dtype.kind in "iuf"
    others = [n for n in names if n not in (x, "policy") and summary[n].nunique(dropna=False) > 1]
    for number, (policy, rows) in enumerate(summary.groupby("policy", sort=False)):
        variants = list(rows.groupby(others, dropna=False, sort=False)) if others else [((), rows)]
        for index, (settings, line) in enumerate(variants):
            line = line.dropna(subset=y).sort_values(x) if numeric else line.dropna(subset=y)
            if line.empty:
                continue
            parts = (VARIANTS.get(n, n + " = {}").format(v) for n, v in zip(others, settings))  # noqa: B905
            style: Any = {
                "color": _shade(colour(policy), index, len(variants)),
                "label": ", ".join(["lower bound" if policy == BOUND else policy, *parts]),
                "marker": MARKERS[(index if others else number) % len(MARKERS)],
                "markevery": max(1, len(line) // 15),
                "markersize": 4.5,
                "linestyle": ":" if policy == BOUND else "-" if numeric else "",
            }
            place = line[x] if numeric else line[x].map(values.index) + 0.03 * (number + index)
            width = line.get("ci95_s" if y == "delay_s" else f"{y}_ci95", 0 * line[y]).fillna(0)
            if x == "episode":
                axes.plot(place, line[y], **style)
                band = (line[y] - width, line[y] + width)
                axes.fill_between(place, *band, color=style["color"], alpha=0.15, lw=0)
            else:
                axes.errorbar(place, line[y], width, capsize=2, elinewidth=0.8, **style)
    if not numeric:
        axes.set_xticks(range(len(values)), list(map(str, values)))
        axes.set_xlim(-0.5, len(values) - 0.4)
    elif min(values) > 0 and max(values) >= 100 * min(values):
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")  # the default is a formula, and those are off
    elif len(values) <= 10:
        axes.set_xticks(values)
    elif summary[x].dtype.kind != "f":
        axes.locator_params("x", integer=True)
    axes.set(xlabel=LABELS.get(x, x), ylabel=LABELS.get(y, y))
    axes.grid(alpha=0.25)


def _shade(base: str, index: int, count: int) -> tuple[float, ...]:
    """From lighter to darker, which any colour vision can order."""
    tone = 0 if count == 1 else 0.5 - index / (count - 1)
    return tuple(np.array(list(bytes.fromhex(base[1:]))) / 255 * (1 - abs(tone)) + max(tone, 0))
