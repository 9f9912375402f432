"""What each figure sweeps, and how it is drawn."""

import dataclasses
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ttosc_jax.config.whole import Config
from ttosc_jax.reports.canvas import colour, saved_figure
from ttosc_jax.studies.reproduction.budgets import Budget
from ttosc_jax.studies.sweeps.plots import draw_lines
from ttosc_jax.studies.sweeps.points import BOUND, Point
from ttosc_jax.studies.sweeps.store import Record
from ttosc_jax.studies.sweeps.table import plan

RIVALS = (("ttosc", "ddpg"), ("popularity", "greedy"))
# A reward is measured from the cloud's delay, and so is the most that the bound allows.
CURVES = (("ttosc",), ("cloud",), True)


class Sweep(NamedTuple):
    title: str
    swept: tuple[str, ...]  # the first is the horizontal axis, unless that is the episodes
    algorithms: tuple[str, ...] = ("ttosc",)
    baselines: tuple[str, ...] = ()  # besides the planner and the bound
    curves: bool = False


SWEEPS = {
    "4a": Sweep("Learning, by the number of cells", ("num_cells",), *CURVES),
    "4b": Sweep("Learning, by the number of services", ("num_services",), *CURVES),
    "5a": Sweep("Delay against cells", ("num_cells",), *RIVALS),
    "5b": Sweep("Delay against services", ("num_services",), *RIVALS),
    "6a": Sweep("Delay against the Zipf exponent and users", ("zipf_exponent", "users")),
    "6b": Sweep("Delay against storage and CPU", ("storage_gb", "cpu_ghz")),
}


def points_of(sweep: Sweep, budget: Budget, config: Config) -> list[tuple[Record, Point]]:
    grid = {name: getattr(budget, name) for name in sweep.swept} | {"algorithm": sweep.algorithms}
    first = config.scenario.scenario_seed
    grid["scenario_seed"] = range(first, first + budget.networks)
    rivals = dict.fromkeys((*sweep.baselines, "planner", BOUND))

    def tuned(point: Point) -> Point:
        settings = budget.ddpg_settings if point.policy == "ddpg" else {}
        # Every ttosc run is checked along its curve, so that all figures can share it.
        world = dataclasses.replace(point.world, config=point.world.config.replace(**settings))
        return point._replace(world=world, checked=point.policy == "ttosc")

    return [(label, tuned(point)) for label, point in plan(config, grid, budget.seeds, rivals)]


def as_drawn(table: pd.DataFrame) -> pd.DataFrame:
    """With networks as repeats of a point, and a range of users as its mean."""
    table = table.rename(columns={"scenario_seed": "network"})
    if "users" not in table:
        return table
    means = pd.to_numeric(table["users"].map(lambda pair: sum(pair) / 2), downcast="integer")
    return table.assign(users=means).rename(columns={"users": "mean_users"})


def draw_sweep(path: Path, name: str, table: pd.DataFrame, note: str, *, smoke: bool) -> None:
    sweep = SWEEPS[name]
    with saved_figure(path, 11 if sweep.curves else 8, 4.4, pdf=True) as figure:
        if sweep.curves:
            panels = figure.subplots(1, 2)
            for axes, y in zip(panels, ("training_reward", "delay_s"), strict=True):
                draw_lines(axes, table, "episode", y)
        else:
            draw_lines(figure.subplots(), table, sweep.swept[0], "delay_s")
        entries = figure.axes[0].get_legend_handles_labels()
        figure.legend(*entries, loc="outside right center", frameon=False)
        _caption(figure, f"{name}. {sweep.title}", note, smoke)


def draw_times(path: Path, table: pd.DataFrame, note: str, *, smoke: bool) -> None:
    with saved_figure(path, 8, 3.4, pdf=True) as figure:
        axes = figure.subplots()
        for place, row in enumerate(table.itertuples()):
            ours = row.source == "ttosc_jax"
            spread = [[row.median_ms - row.min_ms], [row.max_ms - row.median_ms]]
            axes.barh(place, row.median_ms, xerr=spread, color=colour("ttosc" if ours else ""))
            axes.text(row.max_ms, place, f"  {row.median_ms:.3g} ms", va="center")
        axes.set_yticks(range(len(table)), table["decision"] + ": " + table["source"])
        axes.invert_yaxis()
        axes.margins(x=0.2)
        axes.set_xlabel("Time of one call (ms), median and range")
        _caption(figure, "The two decision times", note, smoke)


def _caption(figure: Any, title: str, note: str, smoke: bool) -> None:
    figure.suptitle(title)
    figure.supxlabel(note, fontsize=8, color="#555555")
    if smoke:
        look = {"ha": "center", "va": "center", "rotation": 18, "fontsize": 30, "alpha": 0.35}
        figure.text(0.45, 0.5, "SMOKE TEST: NO RESULT", **look)
