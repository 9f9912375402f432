"""Whether rules can all hold, as an integer program; and if not, a few of them that conflict."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network

# For one integer program, and for each of those that narrow a conflict down.
SOLVE_SECONDS, NARROW_SECONDS = 60, 2
MOST_LISTED = 12
# The solver's tolerance is about 1e-6, so a room is this many units to it.
ROOM_UNITS = 1e4


class Ruled(Protocol):
    """The rules as full arrays, as `Limits` has them."""

    network: Network
    names: Any
    pinned: np.ndarray
    forbidden: np.ndarray
    least: np.ndarray
    most: np.ndarray
    today: Any
    max_changes: Any


class _Row(NamedTuple):
    """The sum of `factors` over those of these `pairs` that are deployed is at `most` this."""

    words: str
    pairs: np.ndarray
    factors: Any
    most: Any


def nearest_feasible(limits: Ruled, near: np.ndarray) -> np.ndarray:
    """[M, J] a deployment that keeps them all, and differs little from `near`."""
    server, service = np.nonzero(needed := _needed(limits))
    rows = _rows(limits, server, service)
    result = _solved(rows, np.where(near[needed], -1.0, 1.0), SOLVE_SECONDS)
    if result.x is not None:
        held = np.zeros_like(needed)
        held[needed] = result.x > 0.5
        return held
    if result.status != 2:
        raise InputError(
            f"No deployment that keeps all the rules was found in {SOLVE_SECONDS} s, nor a proof "
            "that there is none. Ask for fewer replicas, or leave the sites more room."
        )
    none = np.zeros(len(server))
    conflict = _conflict(lambda some: _solved(some, none, NARROW_SECONDS).status == 2, [], rows)
    listed = [row.words for row in conflict[:MOST_LISTED]]
    listed += [f"and {len(conflict) - MOST_LISTED} more"] * (len(conflict) > MOST_LISTED)
    raise InputError(f"These rules cannot all hold: {'; '.join(listed)}.")


def broken_rules(limits: Ruled, held: np.ndarray) -> list[str]:
    pairs = _needed(limits) | held
    rows, deployed = _rows(limits, *np.nonzero(pairs)), held[pairs]
    return [row.words for row in rows if (row.factors * deployed[row.pairs]).sum() > row.most]


def _needed(limits: Ruled) -> np.ndarray:
    """[M, J] any other pair can be left out without breaking a rule."""
    needed = limits.pinned | (limits.least > 0)
    return needed if limits.today is None else needed | limits.today


def _solved(rows: list[_Row], costs: np.ndarray, seconds: float) -> Any:
    from scipy.optimize import Bounds, LinearConstraint, milp  # slow to load
    from scipy.sparse import coo_array

    index = np.arange(len(rows)).repeat([len(row.pairs) for row in rows])
    factors = np.concatenate([np.broadcast_to(row.factors, row.pairs.shape) for row in rows])
    pairs = np.concatenate([row.pairs for row in rows])
    matrix = coo_array((factors, (index, pairs)), (len(rows), len(costs)), float)
    return milp(
        costs,
        integrality=1,
        bounds=Bounds(0, 1),
        constraints=LinearConstraint(matrix, ub=[row.most for row in rows]),
        options={"time_limit": seconds, "mip_rel_gap": 0.2},
    )


def _conflict(fail: Callable[[list[_Row]], bool], kept: list[_Row], rows: list[_Row]) -> list[_Row]:
    """QuickXplain (Junker, 2004): few of the `rows` that `fail` with the `kept`, as all do."""
    if len(rows) == 1:
        return rows
    first, second = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    if fail(kept + first):
        return _conflict(fail, kept, first)
    second = _conflict(fail, kept + first, second)
    return second if fail(kept + second) else _conflict(fail, kept + second, first) + second


def _rows(limits: Ruled, server: np.ndarray, service: np.ndarray) -> list[_Row]:
    network, (cells, services) = limits.network, limits.names
    least, most, today = limits.least, limits.most, limits.today
    sites = [repr(x) for x in cells or range(network.num_cells)]
    names = [repr(x) for x in services or range(network.num_services)]
    rows = []
    for i in np.flatnonzero(limits.pinned[server, service]):
        words = f"service {names[service[i]]} is pinned to site {sites[server[i]]}"
        rows.append(_Row(words, np.array([i]), -1, -1))
    for j in np.unique(service):
        variables, name = np.flatnonzero(service == j), f"service {names[j]}"
        if least[j]:
            words = f"{name} has min_replicas {least[j]:g}"
            words += f", but there are {len(sites)} sites" * bool(least[j] > len(sites))
            rows.append(_Row(words, variables, -1, -least[j]))
        if most[j] < len(variables):
            rows.append(_Row(f"{name} has max_replicas {most[j]:g}", variables, 1, most[j]))
        for i in variables[limits.forbidden[server[variables], j]]:
            words = f"{name} is forbidden on site {sites[server[i]]}"
            rows.append(_Row(words, np.array([i]), 1, 0))
    if today is not None:
        factors = np.where(today[server, service], -1, 1)
        words = f"max_changes is {limits.max_changes:g}"
        rows.append(_Row(words, np.arange(len(server)), factors, limits.max_changes - today.sum()))
    for kind, sizes_gb, rooms_gb in network.rooms:
        for m in np.unique(server):
            variables = np.flatnonzero(server == m)
            shares = np.minimum(sizes_gb[service[variables]] / max(rooms_gb[m], 1e-30), 2)
            if shares.sum() > 1:
                words = f"site {sites[m]} has {rooms_gb[m]:.6g} GB of {kind}"
                rows.append(_Row(words, variables, ROOM_UNITS * shares, ROOM_UNITS * (1 - 1e-8)))
    return rows
