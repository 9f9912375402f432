"""A sweep's table with its seeds folded into means and intervals."""

from typing import Any

import numpy as np
import pandas as pd

from ttosc_jax.core.errors import InputError
from ttosc_jax.evaluation.intervals import half_width

# The rows of one point differ in these. Only the paper's figures have several networks.
REPEATS = ("network", "seed")
# What a sweep measures. Every other column names the point.
CURVES = ("training_reward", "training_delay_s")
SCORES = ("services_per_server", "routing_excess", "max_gap_s", "pulled_gb", "seconds")
# Only sweeps with queues, watts or prices have these.
COSTS: tuple[str, ...] = ("utilisation", "p95_s", "p99_s", "late_share", "objective_s")
COSTS += ("joules_per_task", "watts", "cost_per_task", "cost_per_hour")
MEASURED = ("delay_s", "ci95_s", "episode_delay_s", *CURVES, *SCORES, *COSTS)


def summarise_sweep(table: pd.DataFrame) -> pd.DataFrame:
    """Average the `table` of a `sweep` over its seeds, into a row for each setting and policy.

    `ci95_s` is half the width of the delay's 95 % interval, in seconds. It covers both the seeds
    and the held-out episodes; along a curve, only the seeds.
    """
    rows = []
    for _, group in table.groupby(naming_columns(table), dropna=False, sort=False):
        row: dict[str, Any] = {name: group[name].iloc[0] for name in naming_columns(table)}
        row |= {f"{name}s": group[name].nunique() for name in REPEATS if name in group}
        row["delay_s"] = group["delay_s"].mean(skipna=False)
        row["ci95_s"] = half_width(
            delays(group) if "episode_delay_s" in group else samples(group, "delay_s")
        )
        for name in filter(group.__contains__, CURVES):
            row |= {name: group[name].mean(), f"{name}_ci95": half_width(samples(group, name))}
        for name in filter(group.__contains__, SCORES + COSTS):
            row[name] = group[name].max() if name == "max_gap_s" else group[name].mean()
        rows.append(row)
    summary = pd.DataFrame(rows)
    return summary.astype({name: float for name in summary if "ci95" in name})


def naming_columns(table: Any) -> list[str]:
    needed = {"policy", "seed", "delay_s"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table) or table.empty:
        raise InputError("table must hold rows of what sweep returned, with all of its columns.")
    return [name for name in table if name not in (*MEASURED, *REPEATS)]


def delays(rows: pd.DataFrame) -> np.ndarray:
    """For the rows of one point: [seeds, episodes], or [networks]. NaN where a run diverged."""
    if _several_networks(rows):
        return samples(rows, "delay_s")
    return np.stack(np.broadcast_arrays(*map(np.array, rows["episode_delay_s"])))


def samples(rows: pd.DataFrame, column: str) -> np.ndarray:
    """Independent values: the mean on each network, or on a single one the value of each seed."""
    if _several_networks(rows):
        return np.array([each.to_numpy().mean() for _, each in rows.groupby("network")[column]])
    return rows[column].to_numpy()


def _several_networks(rows: pd.DataFrame) -> bool:
    return "network" in rows and rows["network"].nunique() > 1
