"""The best routing that stays the same over several slots. For one slot, that is problem P2.

The objective is the mean over requests of their delay, any weighted charges and the toll for being
late, and a penalty for each overload. It is convex. Its certificate is Frank and Wolfe's: at the
solution's prices, what would be saved if every row took its cheapest way.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ttosc_jax.core.system import System
from ttosc_jax.model.pool import KNEE, waiting
from ttosc_jax.routing.flows import Flows
from ttosc_jax.routing.pooled.interior_point import Convex, minimised
from ttosc_jax.routing.pooled.resources import Resources, Rows
from ttosc_jax.support.budget import out_of_time

# What a request adds where it finds a resource full, as if that happened in every slot.
FULL_S = 100.0
# A row begins with its nearest replicas, but on a small network with all. More join while the
# certificate asks for them.
FIRST_WAYS, ALL_WAYS, MOST_ROUNDS = 2, 8, 16
# Smaller shares are only the barrier's doing.
LEAST_SHARE = 1e-5
ENTRIES_AT_ONCE = 2**22
# The gap at which a search adds no more ways.
ROUGHLY = 0.01


class Weights(NamedTuple):
    """Of B problems."""

    shares: Flows  # its `slot` is the problem, and its `tasks` are shares of a row
    objective_s: np.ndarray  # [B]
    gap_s: np.ndarray  # [B] by which that can exceed the optimum
    iterations: int
    prices: np.ndarray  # [B, S, R] the objective's derivatives by the loads
    worth: np.ndarray  # [B, S] and by a task-second


class Rival(NamedTuple):
    """In a search, the best deployment so far. What cannot beat it is solved only roughly."""

    objective_s: float
    prices: np.ndarray  # [1, S, R] which tell the ways to begin with


def best_weights(
    system: System,
    held: np.ndarray,
    demand: np.ndarray,
    counts: np.ndarray | None = None,
    cpu_share: np.ndarray | None = None,
    tolerance: float | None = None,
    rival: Rival | None = None,
) -> Weights:
    """For `held` [B, M, J] and `demand` [B, S, M, J], whose slots count `counts` [S] times."""
    resources, rows = Resources(system, cpu_share), Rows.of(demand)
    (count, slots), solver = demand.shape[:2], system.solver
    tolerance = float(solver.tolerance) if tolerance is None else tolerance
    counts = np.ones(slots) if counts is None else counts
    worth = counts / (demand.sum((2, 3), float) @ counts).clip(1e-30)[:, None]
    prices = np.zeros((count, slots, resources.count))
    if not len(rows.origin):
        nothing = Flows(*rows[:3], rows.origin, np.zeros(0))
        return Weights(nothing, np.zeros(count), np.zeros(count), 0, prices, worth)
    tables = functools.partial(costs_by_node, resources, rows, worth, held=held)
    full = FULL_S * worth.sum(1)[:, None] * resources.capacities(demand.sum((1, 2), float))
    ways, iterations, bound = np.zeros(0, int), 0, np.zeros(count)
    cutoff, prices = (rival.objective_s, prices + rival.prices) if rival else (np.inf, prices)
    first = ALL_WAYS if resources.cells <= ALL_WAYS and not rival else FIRST_WAYS
    for attempt in range(2 if rival else MOST_ROUNDS):
        ways = np.union1d(ways, _cheapest(tables(prices), most := first << attempt // 3))
        row, node = np.divmod(ways, resources.cells + 1)
        convex, queues = _convex(resources, rows, row, node, worth, full)
        share, taken = minimised(convex, count, tolerance, int(solver.max_iterations), cutoff)
        value, slope = _evaluated(convex, share, count)
        prices, iterations = np.zeros(prices.shape), iterations + taken
        prices.ravel()[queues] = slope
        paid = np.bincount(row, (convex.cost + convex.use.T @ slope) * share)
        least = np.concatenate([table.min(1) for table in tables(prices)])
        bound = np.maximum(bound, value - np.bincount(rows.problem, paid - least, count))
        is_settled = (value - bound <= (ROUGHLY if rival else tolerance) * bound) | (bound > cutoff)
        if held.sum(1).max() <= most or is_settled.all() or out_of_time(what="exact routing"):
            break
        ways = ways[share > 100 * LEAST_SHARE]
    share *= share > min(LEAST_SHARE, tolerance / 100)
    share /= np.bincount(row, share)[row]
    value, taking = _evaluated(convex, share, count)[0], rows.take(row)
    shares = Flows(taking.problem, taking.service, taking.origin, node, share).where(share > 0)
    return Weights(shares, value, (value - bound).clip(0), iterations, prices, worth)


def condensed(slots: np.ndarray, counts: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """At most so many slots that stand for all, and how often each counts.

    They are the means of clusters whose centres lie far apart, so that each kind of peak has one.
    """
    if len(slots) <= most:
        return slots, counts
    points, cluster = slots.reshape(len(slots), -1).astype(np.float32), np.zeros(len(slots), int)
    norms, nearest = np.einsum("sp,sp->s", points, points), np.full(len(slots), np.inf)
    centre = norms.argmax()
    for number in range(most):
        apart = norms + norms[centre] - 2 * (points @ points[centre])
        cluster[apart < nearest], nearest = number, np.minimum(apart, nearest)
        centre = nearest.argmax()
    members = sparse.csr_array((counts, (cluster, np.arange(len(slots)))))
    kept = np.flatnonzero(weight := members.sum(1))
    return (members[kept] @ points / weight[kept, None]).reshape(-1, *slots.shape[1:]), weight[kept]


def costs_by_node(
    resources: Resources, rows: Rows, worth: np.ndarray, prices: np.ndarray, held: Any = None
) -> Iterator[np.ndarray]:
    """[rows, M + 1] in pieces: what a row would add at each node, infinite where not `held`."""
    nodes, size = np.arange(resources.cells + 1), ENTRIES_AT_ONCE // rows.tasks.shape[1]
    size = max(size // len(nodes), 1)
    for first in range(0, len(rows.origin), size):
        part = rows.take(slice(first, first + size))
        problem, origin, service = (x[:, None] for x in part[:3])
        weight = (part.tasks * worth[part.problem]).sum(1, keepdims=True).clip(1e-30)
        table = weight * resources.cost_s(problem, origin, nodes, service)
        table += resources.priced(part, prices) if prices.any() else 0
        if held is not None:
            table[:, :-1][~held[part.problem, :, part.service]] = np.inf
        yield table


def _cheapest(tables: Iterator[np.ndarray], most: int) -> np.ndarray:
    """The places of each row's cloud, and of so many of its replicas."""
    found, passed = [], 0
    for table in tables:
        table[:, -1], chosen = -np.inf, np.zeros(table.shape, bool)
        if table.shape[1] > most + 1:
            np.put_along_axis(chosen, np.argpartition(table, most, 1)[:, most + 1 :], True, 1)
        found.append(passed + np.flatnonzero(~chosen & (table < np.inf)))
        passed += table.size
    return np.concatenate(found)


def _convex(
    resources: Resources,
    rows: Rows,
    row: np.ndarray,
    node: np.ndarray,
    worth: np.ndarray,
    full: np.ndarray,
) -> tuple[Convex, np.ndarray]:
    """The problem on these ways, and where its queues lie in [B, S, R]."""
    ways, slots = rows.take(row), worth.shape[1]
    named = (ways.problem, ways.origin, node, ways.service)
    way, resource, use = resources.uses(*named)
    entry, slot = np.nonzero(loads := use[:, None] * ways.tasks[way])
    place = (ways.problem[way[entry]] * slots + slot) * resources.count + resource[entry]
    queues, queue = np.unique(place, return_inverse=True)
    matrix = sparse.csr_array((loads[entry, slot], (queue, way[entry])), (len(queues), len(row)))
    owner, slot, resource = np.unravel_index(queues, (len(worth), slots, resources.count))
    servers, steep = resources.servers(owner, resource), full[owner, resource] / (1 - KNEE)
    scale = resources.pool.slot_s * worth[owner, slot] * (servers > 0)

    def queueing(used: np.ndarray) -> tuple[np.ndarray, ...]:
        (value, slope, curve), over = waiting(used, servers), (used - KNEE).clip(0)
        penalty = (steep * over * over / 2, steep * over, steep * (over > 0))
        return tuple(scale * x + y for x, y in zip((value, slope, curve), penalty, strict=True))

    size = (rows.tasks * worth[rows.problem]).sum(1).clip(1e-30)
    cost = size[row] * resources.cost_s(*named).clip(1e-12)
    return Convex(cost, row, size, rows.problem, matrix, owner, queueing), queues


def _evaluated(convex: Convex, share: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    value, slope, _ = convex.queueing(convex.use @ share)
    idle = np.bincount(convex.problem[convex.row], convex.cost * share, count)
    return idle + np.bincount(convex.owner, value, count), slope
