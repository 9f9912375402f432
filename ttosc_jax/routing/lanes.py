"""P4-j under the paper's cost, with a problem in each lane of a vector. It is the kernel's body.

Each number of a problem is one vector, and the few origins and replicas are Python lists. So all
arithmetic is elementwise, and on a GPU a problem stays in the registers of one thread. `dense.py`
is the same method on arrays, and explains the start, the step and the certificate.
"""

import functools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.cost import MASKED_S
from ttosc_jax.core.p4j import FULL, dual_value, is_within
from ttosc_jax.core.projected_gradient import Iterate, stepped
from ttosc_jax.core.simplex import level_by_pairs

# A block ends when its slowest problem is certified, and a certificate costs about one iteration.
# On the default scenario, 4 and 8 take the same arithmetic within a twentieth, and 12 takes more.
ITERATIONS_PER_CHECK = 6

Vectors = list[Array]


class Lanes(NamedTuple):
    tasks: Vectors  # [M]
    cloud_s: Vectors  # [M]
    curvature: Vectors  # [R]
    transfer_s: list[Vectors]  # [M][R], masked where server R has no replica
    tolerance: Array
    most_iterations: Array


class Answer(NamedTuple):
    cost: Array
    bound: Array
    iterations: Array
    shares: list[Vectors]  # [M][R]


@jax.jit  # for its cache, since each program that routes would trace all of this again
def solve_lanes(lanes: Lanes) -> Answer:
    """Until every lane is certified. A lane keeps its first certified answer."""
    tasks, cloud_s, curvature, transfer_s, tolerance, _ = lanes
    zero, tiny, huge = (_like(tolerance, x) for x in (0, 1e-30, 1e30))
    all_tasks = lax.max(_sum(tasks), tiny)
    # Without tasks and on a fast server, a step would overflow.
    stiffness = [lax.max(c * all_tasks, tiny) for c in curvature]
    weights = [n / all_tasks for n in tasks]
    steps, slopes, floors = [1 / x for x in stiffness], [], []
    for ways_s, far_s in zip(transfer_s, cloud_s, strict=True):
        nearest_s = _least([*ways_s, far_s])
        slopes.append([lax.min(x, huge) for x in _times(steps, [s - nearest_s for s in ways_s])])
        floors.append(nearest_s - far_s)

    def gradient(shares: list[Vectors]) -> list[Vectors]:
        fullness = _loads(shares, weights)
        return [[*map(lax.add, row, fullness)] for row in slopes]

    def iterate(_: Any, state: tuple[Iterate, Array, Array]) -> tuple[Iterate, Array, Array]:
        now, spent, limit = state
        moves = spent < limit

        def projected(point: Vectors, floor: Array, old: Vectors) -> Vectors:
            level = lax.max(level_by_pairs(point, steps, stiffness), floor)
            new = (lax.max(x - step * level, zero) for x, step in zip(point, steps, strict=True))
            return [lax.select(moves, *pair) for pair in zip(new, old, strict=True)]

        now = stepped(now, gradient, lambda rows: [*map(projected, rows, floors, now.shares)])
        return now, lax.select(moves, spent + 1, spent), limit

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        now, spent, limit = lax.fori_loop(0, ITERATIONS_PER_CHECK, iterate, state[:3])
        cost, bound = _certificate(lanes, now.shares)
        bound = lax.max(bound, state[4])
        passed = is_within(tolerance, cost, bound, len(tasks))
        return now, spent, lax.select(passed, spent, limit), cost, bound

    # Mosaic lays out a constant unlike the vectors that later take its place in the loop.
    start, none = _local_first(lanes, all_tasks), 0 * tolerance
    first = (
        Iterate(start, start, jnp.ones((), none.dtype)),
        none,
        lanes.most_iterations,
        none,
        none,
    )
    now, spent, _, cost, bound = lax.while_loop(lambda x: (x[2] - x[1]).max() > 0, advance, first)
    return Answer(cost, bound, spent, now.shares)


def _local_first(lanes: Lanes, all_tasks: Array) -> list[Vectors]:
    zero, tiny = _like(all_tasks, 0), _like(all_tasks, 1e-30)
    speeds = [
        lax.select(lanes.transfer_s[n][n] < MASKED_S, 1 / c, zero)
        for n, c in enumerate(lanes.curvature)
    ]
    all_speed = lax.max(_sum(speeds), tiny)
    loads = [speed / all_speed * all_tasks for speed in speeds]
    kept = [*map(lax.min, lanes.tasks, loads)]
    room = [*map(lax.sub, loads, kept)]
    all_room = lax.max(lax.max(_sum(room), all_tasks - _sum(kept)), tiny)
    parts, shares = [x / all_room for x in room], []
    for m, (ways_s, far_s) in enumerate(zip(lanes.transfer_s, lanes.cloud_s, strict=True)):
        at_home = kept[m] / lax.max(lanes.tasks[m], tiny)
        away = 1 - at_home
        row = [lax.select(s < far_s, away * x, zero) for s, x in zip(ways_s, parts, strict=True)]
        row[m] += at_home
        shares.append(row)
    return shares


def _certificate(lanes: Lanes, shares: list[Vectors]) -> tuple[Array, Array]:
    """The cost, and a value of the dual problem."""
    tasks, cloud_s, curvature, transfer_s, like, _ = lanes
    zero, sent, travel_s = _like(like, 0), [], []
    for count, row, ways_s, far_s in zip(tasks, shares, transfer_s, cloud_s, strict=True):
        served = _sum(row)
        full = served > FULL
        sent.append(lax.select(full, count / served, count))
        to_cloud = lax.select(full, zero, count * (1 - served))
        travel_s.append(sent[-1] * _sum(_times(row, ways_s)) + to_cloud * far_s)
    loads = _loads(shares, sent)
    prices_s = _times(curvature, loads)
    cost = _sum(travel_s) + 0.5 * _sum(_times(prices_s, loads))

    paid, servers_s = [], [zero] * len(loads)
    for count, ways_s, far_s in zip(tasks, transfer_s, cloud_s, strict=True):
        origin_s = lax.select(count > 0, _least([*map(lax.add, ways_s, prices_s), far_s]), zero)
        paid.append(count * origin_s)
        servers_s = [lax.max(x, origin_s - s) for x, s in zip(servers_s, ways_s, strict=True)]
    surplus = _sum(s * s / c for s, c in zip(servers_s, curvature, strict=True))
    return cost, dual_value(_sum(paid), 0.5 * surplus)


def _loads(shares: list[Vectors], tasks: Vectors) -> Vectors:
    return [_sum(_times(column, tasks)) for column in zip(*shares, strict=True)]


def _like(vector: Array, value: float) -> Array:
    return lax.full_like(vector, value)


def _times(one: Iterable[Array], other: Iterable[Array]) -> Vectors:
    return [*map(lax.mul, one, other)]


_sum = functools.partial(functools.reduce, lax.add)
_least = functools.partial(functools.reduce, lax.min)
