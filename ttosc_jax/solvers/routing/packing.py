"""Solve all P4-j of a batch of slots, doing work only for the problems that need it.

Problems without tasks or without a replica are answered at once. The rest are grouped by their
numbers of replicas and of origins with tasks, and solved in chunks that fit the cache. Shapes stay
static, while the number of chunks in each group follows the data.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.model.system import MASKED_S, System, transfer_s
from ttosc_jax.solvers.axes import UNROLL_LIMIT, larger, total
from ttosc_jax.solvers.queues import first_set, queue_of
from ttosc_jax.solvers.routing.problems import Problems, Solution
from ttosc_jax.solvers.routing.projected_gradient import solve_iteratively
from ttosc_jax.solvers.routing.water_filling import solve_one_replica

# A group holds the problems with more replicas than the width before it. Each costs compile time.
SMALL_WIDTHS = (1, 2, 3, 5)
LARGE_WIDTHS = (1, 4, 12, 32)
# In a large network, problems with at most this many origins and replicas form groups of their own.
FEW_ORIGINS = 12
# Routing entries in a chunk: a CPU wants its cache to hold them, an accelerator wants many.
CPU_CHUNK_ELEMENTS = 2048
ACCELERATOR_CHUNK_ELEMENTS = 2**21


class Solved(NamedTuple):
    routing: Array  # [B, J, M, M + 1]
    cost: Array  # [B, J] task-seconds
    gap: Array  # [B, J] task-seconds
    iterations: Array  # [B, J]
    converged: Array  # [B, J]


class _Slots(NamedTuple):
    task_mbit: Array  # [J]
    speed: Array  # [M, J]
    deployment: Array  # [B, M, J]
    demand: Array  # [B, M, J]
    hosted: Array  # [B, M] k_n, at least 1
    s_per_mbit: Array  # [M, M]
    cloud_s: Array  # [M, J]


def solve_slots(
    system: System, deployment: Array, demand: Array, tolerance: Array, max_iterations: Array
) -> Solved:
    """`deployment` and `demand` are [B, M, J]. Problem `b * J + j` is service j in slot b."""
    batch, cells, services = demand.shape
    count = batch * services
    hosted = larger(deployment.sum(-1).astype(demand.dtype), 1)
    model, cloud_s = system.model, system.cloud_s
    slots = _Slots(
        system.network.task_mbit,
        system.speed,
        deployment,
        demand,
        hosted,
        system.s_per_mbit,
        cloud_s,
    )
    origins = total((demand > 0).astype(jnp.int32), 1).ravel()
    replicas = total(deployment.astype(jnp.int32), 1).ravel()

    # Until a problem is solved, its tasks go to the cloud.
    solved = Solved(
        routing=jnp.zeros((count, cells, cells + 1), demand.dtype).at[..., -1].set(1),
        cost=total(demand * cloud_s[None], 1).ravel(),
        gap=jnp.zeros(count, demand.dtype),
        iterations=jnp.zeros(count, jnp.int32),
        converged=jnp.ones(count, bool),
    )

    def solve_chunk(queue: Array, width: int, height: int, i: Array, solved: Solved) -> Solved:
        ids = queue[i]
        problems, servers, cell = _gather(slots, ids, width, height)
        if width == 1 and model.fixed_curvature(problems.speed) is not None:
            solution = solve_one_replica(model, problems)
        else:
            solution = solve_iteratively(model, problems, tolerance, max_iterations)
        gap = solution.cost - solution.bound
        converged = (gap <= tolerance * solution.bound) | (solution.iterations < max_iterations)
        return Solved(
            _store_routing(solved.routing, ids, servers, cell, solution),
            solved.cost.at[ids].set(solution.cost, mode="drop"),
            solved.gap.at[ids].set(gap, mode="drop"),
            solved.iterations.at[ids].set(solution.iterations, mode="drop"),
            solved.converged.at[ids].set(converged, mode="drop"),
        )

    for widths, heights in _groups(cells):
        members = (replicas > widths[0]) & (replicas <= widths[1])
        members &= (origins > heights[0]) & (origins <= heights[1])
        queue, chunks = queue_of(members, min(count, _chunk_size(widths[1] * heights[1])))
        body = functools.partial(solve_chunk, queue, widths[1], heights[1])
        solved = lax.fori_loop(0, chunks, body, solved)
    return jax.tree.map(lambda x: x.reshape(batch, services, *x.shape[1:]), solved)


def _groups(cells: int) -> list[tuple[tuple[int, int], tuple[int, int]]]:
    """Each group's range of replicas and of origins: above the first number, up to the second."""
    steps = SMALL_WIDTHS if cells <= UNROLL_LIMIT else LARGE_WIDTHS
    groups = []
    for widths in itertools.pairwise([0, *(width for width in steps if width < cells), cells]):
        split = cells >= 2 * FEW_ORIGINS and widths[1] <= FEW_ORIGINS
        heights = [0, FEW_ORIGINS, cells] if split else [0, cells]
        groups += [(widths, pair) for pair in itertools.pairwise(heights)]
    return groups


def _chunk_size(entries: int) -> int:
    if jax.default_backend() != "cpu":
        return max(128, ACCELERATOR_CHUNK_ELEMENTS // entries)
    # An odd multiple of the vector width: strides that are powers of two collide in the cache.
    return 32 * (CPU_CHUNK_ELEMENTS // (32 * entries) | 1)


def _take(array: Array, index: Array) -> Array:
    return array.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _gather(slots: _Slots, ids: Array, width: int, height: int) -> tuple[Problems, Array, Array]:
    """A chunk's problems, with the server of each replica and the cell of each origin, or M."""
    batch, cells, services = slots.demand.shape
    real = ids < batch * services
    slot, service = jnp.divmod(jnp.where(real, ids, 0), services)
    cell = jnp.arange(cells, dtype=jnp.int32)[:, None]
    entry = (slot * cells + cell) * services + service
    servers = first_set(_take(slots.deployment, entry), width)
    tasks = jnp.where(real, _take(slots.demand, entry), 0)
    if height < cells:
        cell = first_set(tasks > 0, height)
        tasks = jnp.take_along_axis(tasks, cell, 0, mode="fill", fill_value=0)

    server, origin = servers % cells, cell % cells
    sharing = _take(slots.hosted, slot * cells + server)
    link = _take(slots.s_per_mbit, origin * cells + server[:, None])
    travel_s = transfer_s(link, (sharing * _take(slots.task_mbit, service))[:, None])
    problems = Problems(
        tasks=tasks,
        transfer_s=jnp.where((servers < cells)[:, None], travel_s, MASKED_S),
        speed=_take(slots.speed, server * services + service) / sharing,
        cloud_s=_take(slots.cloud_s, origin * services + service),
        local=(servers[:, None] == cell) & (cell < cells),
    )
    return problems, servers, cell


def _store_routing(
    routing: Array, ids: Array, servers: Array, cell: Array, solution: Solution
) -> Array:
    cells = routing.shape[1]
    if cells <= UNROLL_LIMIT:
        # Whole blocks are cheaper to write than single entries.
        there = servers[:, None, None] == cell
        to_edge = total(jnp.where(there, solution.to_edge[:, :, None], 0))
        rows = jnp.concatenate([to_edge, solution.to_cloud[:, None]], 1).transpose(2, 0, 1)
        return routing.at[ids].set(rows, mode="drop")
    node = jnp.where(servers < cells, servers, cells + 1)[:, None]
    node = jnp.concatenate([node, jnp.full_like(node[:1], cells)])
    shares = jnp.concatenate([solution.to_edge, solution.to_cloud[None]])
    return routing.at[ids, cell, node].set(shares, mode="drop")
