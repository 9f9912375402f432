"""A plan's deployment, shares and routing, by the names of sites and services."""

from typing import Any

import numpy as np

from ttosc_jax.operations.advice.judge import Judge
from ttosc_jax.scenarios.world import World


def named_deployment(world: World, held: np.ndarray) -> dict[str, list[str]]:
    return {
        cell: [world.services[j] for j in np.flatnonzero(row)]
        for cell, row in zip(world.cells, held, strict=True)
    }


def named_shares(world: World, held: np.ndarray, shares: np.ndarray) -> dict[str, dict[str, float]]:
    """Rounded down, so that a site's shares never sum to more than 1."""
    return {
        cell: {world.services[j]: int(1e6 * split[j]) / 1e6 for j in np.flatnonzero(row)}
        for cell, row, split in zip(world.cells, held, shares, strict=True)
    }


def named_routes(world: World, judge: Judge, slots: np.ndarray) -> list[dict[str, Any]]:
    """The weights, with the requests that they send in the mean of the `slots`."""
    rule: Any = judge.rule
    tasks = rule.share * slots.mean(0, dtype=float).ravel()[rule.row]
    names, nodes = world.services, (*world.cells, None)
    columns = (*np.divmod(rule.row, len(names)), rule.node, rule.share.round(6), tasks.round(6))
    return [
        {"site": nodes[m], "service": names[j], "to": nodes[n], "share": x, "tasks_per_slot": count}
        for m, j, n, x, count in zip(*(column.tolist() for column in columns), strict=True)
    ]
