"""From TTOSC as the paper states it to ours, one change at a time."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from ttosc_jax.config.whole import Config
from ttosc_jax.studies.reproduction.budgets import PAPER_LEARNER, Budget
from ttosc_jax.studies.reproduction.verdicts import Finding, percent, shown
from ttosc_jax.studies.sweeps.points import Point
from ttosc_jax.studies.sweeps.store import Record
from ttosc_jax.studies.sweeps.summary import delays
from ttosc_jax.studies.sweeps.table import plan

HEADER = ("Change", "Delay (s)", "Effect", "95 % interval", "Against Popularity", "95 % interval")
FIRST = "None: the paper's values"
# Each step gives these settings our values. The smaller network comes first, so the rest is quick.
STEPS = {
    "A smaller network": ("hidden_units", "gru_layers"),
    "No discount": ("discount",),
    "Scaled inputs and rewards": ("log_inputs", "scale_rewards"),
    "A step size that falls": ("learning_rate", "learning_rate_decay"),
    "Many environments, in fewer episodes": ("num_envs", "episodes", "anneal_episodes"),
    "Groups that share demand": ("group_size", "sampled_together", "batch_size", "replay_size"),
}


def points_of(budget: Budget, ours: Config) -> list[tuple[Record, Point]]:
    first = ours.scenario.scenario_seed
    grid = {"scenario_seed": range(first, first + budget.networks)}
    return [
        (label | {"step": step}, point)
        for step, config in _configs(budget, ours)
        for label, point in plan(config, grid, budget.seeds, {"popularity": None})
    ]


def _configs(budget: Budget, ours: Config) -> Iterator[tuple[str, Config]]:
    """The last one is `ours`."""
    printed: dict[str, Any] = PAPER_LEARNER | dict.fromkeys(
        ("episodes", "anneal_episodes"), budget.printed_episodes
    )
    for step, names in {FIRST: (), **STEPS}.items():
        printed = {name: value for name, value in printed.items() if name not in names}
        yield step, ours.replace(**printed)


def rows_of(table: pd.DataFrame) -> Iterator[tuple[str, ...]]:
    """A step's effect is its change of the delay from the step before, paired by network."""
    before = None
    for step, rows in table.groupby("step", sort=False):
        ours, rival = (delays(rows[rows["policy"] == name]) for name in ("ttosc", "popularity"))
        effect = ("", "") if before is None else shown(Finding("", percent(ours - before, before)))
        yield step, f"{ours.mean():.3f}", *effect, *shown(Finding("", percent(ours - rival, rival)))
        before = ours
