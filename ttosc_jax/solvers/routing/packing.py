"""Solve all P4-j of a batch of slots in one program, doing work only where it is needed.

Problems without tasks or without a replica are answered at once. Those with few replicas are
grouped by that number, and get the closed forms in chunks that fit the cache. Whatever is not
certified then is packed again for projected gradient. Shapes stay static, while the number of
chunks follows the data.
"""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.model.shares import Shares
from ttosc_jax.model.system import MASKED_S, System, transfer_s, with_toll
from ttosc_jax.solvers.axes import UNROLL_LIMIT, computed_once, larger, take, total
from ttosc_jax.solvers.queues import first_set, queue_of
from ttosc_jax.solvers.routing.dense import solve_dense
from ttosc_jax.solvers.routing.problems import Problems, Solution, Solved, after_rounding
from ttosc_jax.solvers.routing.rows import Chunk, chunk_at, chunk_shape, rows_needed
from ttosc_jax.solvers.routing.sparse import SolvedChunk, solve_sparse

# A group holds the problems with more replicas than the width before it. Each costs compile time.
WIDTHS = (1, 3, 5)
# The closed form compares every pair of origins, which stops paying beyond this many.
FEW_CELLS = 32
# Routing entries in a chunk: a CPU wants its cache to hold them, an accelerator wants many.
CPU_CHUNK_ELEMENTS = 6144
ACCELERATOR_CHUNK_ELEMENTS = 2**21


@functools.partial(jax.jit, static_argnames="whole")
def solve_slots(
    system: System,
    deployment: Array,
    demand: Array,
    tolerance: Array,
    max_iterations: Array,
    shares: Shares | None = None,
    whole: bool = True,
) -> Solved:
    """The arrays are [B, M, J]. Problem `b * J + j` is service j in slot b.

    Unless it is to be `whole`, the routing has no origins, and costs nothing.
    """
    batch, cells, services = demand.shape
    replicas = jnp.where(total(demand, 1) > 0, total(deployment.astype(jnp.int32), 1), 0).ravel()
    slots = _Slots(system, deployment, demand, shares, tolerance, max_iterations)

    # Until a problem is solved, its tasks go to the cloud.
    cost = total(demand * system.cloud_s[None], 1).ravel()
    routing = jnp.broadcast_to(
        jnp.arange(cells + 1) == cells, (len(cost), cells * whole, cells + 1)
    )
    solved = Solved(routing.astype(cost.dtype), cost, 0 * cost, 0 * replicas, replicas == 0)

    model, narrow = system.model, 0
    closed = model.fixed_curvature(cost) is not None or model.queue_capacity(cost) is not None
    if cells <= (FEW_CELLS if closed else UNROLL_LIMIT):
        widths = [w for w in (WIDTHS if closed else WIDTHS[1:2]) if w + 1 < cells]
        for low, narrow in itertools.pairwise([0, *widths]):
            members = (replicas > low) & (replicas <= narrow)
            solved = slots.dense(members, narrow, not closed, solved)
    if cells > UNROLL_LIMIT:
        solved = slots.sparse(replicas, solved)
    elif closed:
        # The widest group and the rest of all groups share their code.
        def widest(again: Array, solved: Solved) -> Solved:
            members = jnp.where(again > 0, ~solved.converged, replicas > narrow)
            return slots.dense(members, cells, again > 0, solved)

        solved = lax.fori_loop(0, 2, widest, solved)
    else:
        solved = slots.dense(replicas > narrow, cells, True, solved)
    return jax.tree.map(lambda x: x.reshape(batch, services, *x.shape[1:]), solved)


class _Slots:
    def __init__(
        self,
        system: System,
        deployment: Array,
        demand: Array,
        shares: Shares | None,
        *limits: Array,
    ) -> None:
        self.system, self.deployment, self.demand = system, deployment, demand
        self.hosted = larger(deployment.sum(-1, dtype=jnp.int32), 1).astype(float)
        self.shares, self.limits = shares, limits
        self.terms = system.s_per_mbit, system.speed, system.cloud_s

    def dense(self, members: Array, width: int, finish: Any, solved: Solved) -> Solved:
        cells, (tolerance, most) = self.demand.shape[1], self.limits
        queue, chunks = queue_of(members, _chunk_size(width * cells, len(members)))
        tolerance = after_rounding(tolerance, cells)

        def solve_chunk(i: Array, solved: Solved) -> Solved:
            problems, servers = self._gather(queue[i], width)
            solution, passed = solve_dense(self.system.model, problems, tolerance, most, finish)
            gap = solution.cost - solution.bound
            routing = _block(solution, servers)[:, : solved.routing.shape[1]]
            new = Solved(routing, solution.cost, gap, solution.iterations, passed)
            return jax.tree.map(lambda a, b: a.at[queue[i]].set(b, mode="drop"), solved, new)

        return lax.fori_loop(0, chunks, solve_chunk, solved)

    def _gather(self, ids: Array, width: int) -> tuple[Problems, Array]:
        """A chunk's problems, with the server of each replica, or M."""
        (batch, cells, services), (s_per_mbit, speed, cloud_s) = self.demand.shape, self.terms
        real = ids < batch * services
        slot, service = jnp.divmod(jnp.where(real, ids, 0), services)
        cell = jnp.arange(cells, dtype=jnp.int32)[:, None]
        first = slot * cells * services + service
        holds = take(self.deployment, first + cell * services) & real
        servers = first_set(holds, width)
        server = jnp.minimum(servers, cells - 1)
        if self.shares:
            on_cpu, on_link = (take(x, first + server * services) for x in self.shares.divisors)
        else:
            on_cpu = on_link = computed_once(take(self.hosted, slot * cells + server))
        # Choosing among a few columns is vector code, which a gather is not.
        columns = (
            jnp.where(server[:, None] == n, s_per_mbit[None, :, n, None], 0) for n in range(cells)
        )
        link = functools.reduce(jnp.add, columns)
        mbit = computed_once(on_link * take(self.system.network.task_mbit, service))
        toll_s = self.system.toll_at(cell[None], server[:, None], service[None, None])
        travel_s = with_toll(transfer_s(link, mbit[:, None]), toll_s)
        travel_s = jnp.where((servers < cells)[:, None], travel_s, MASKED_S)
        # Stored, since XLA makes no vector code of anything that is fused with a gather.
        problems = Problems(
            tasks=computed_once(jnp.where(real, take(self.demand, first + cell * services), 0)),
            transfer_s=computed_once(travel_s),
            speed=take(speed, server * services + service) / on_cpu,
            cloud_s=computed_once(take(cloud_s, cell * services + service)),
            local=servers[:, None] == cell,
            replicas=total(holds.astype(jnp.int32)),
        )
        return problems, servers

    def sparse(self, replicas: Array, solved: Solved) -> Solved:
        count, cells = len(replicas), self.demand.shape[1]
        needed = rows_needed((self.demand > 0).sum(1, dtype=jnp.int32).ravel(), replicas)
        needed = jnp.where(solved.converged, 0, needed)
        order = jnp.argsort(jnp.where(needed > 0, replicas, cells + 1)).astype(jnp.int32)
        ends = jnp.cumsum(needed[order], dtype=jnp.int32)
        waiting, (most, height) = (needed > 0).sum(dtype=jnp.int32), chunk_shape(cells)

        def solve_chunk(state: tuple[Array, Solved]) -> tuple[Array, Solved]:
            first, solved = state
            place = first + jnp.arange(most, dtype=jnp.int32)
            used = ends.at[place].get(mode="clip") - ends[first] + needed[order[first]]
            real = (place < waiting) & (used <= height)
            ids = jnp.where(real, order.at[place].get(mode="clip"), count)
            chunk = chunk_at(self.deployment, self.hosted, self.demand, self.shares, ids)
            new = solve_sparse(self.system, chunk, *self.limits)

            routing = (
                _entered(solved.routing, ids, chunk, new) if solved.routing.size else solved.routing
            )
            facts = (
                a.at[ids].set(b, mode="drop") for a, b in zip(solved[1:], new[4:], strict=True)
            )
            return first + real.sum(dtype=jnp.int32), Solved(routing, *facts)

        return lax.while_loop(
            lambda state: state[0] < waiting, solve_chunk, (jnp.int32(0), solved)
        )[1]


def _chunk_size(entries: int, count: int) -> int:
    if jax.default_backend() != "cpu":
        return min(count, max(128, ACCELERATOR_CHUNK_ELEMENTS // entries))
    # An odd multiple of the vector width: strides that are powers of two collide in the cache.
    return min(count, 32 * (min(CPU_CHUNK_ELEMENTS // entries, count // 4) // 32 | 1))


def _block(solution: Solution, servers: Array) -> Array:
    """[C, M, M + 1] whole blocks, which are cheaper to write than single entries."""
    there = servers[:, None, None] == jnp.arange(len(solution.to_cloud))[:, None]
    to_edge = total(jnp.where(there, computed_once(solution.to_edge)[:, :, None], 0))
    return jnp.concatenate([to_edge, computed_once(solution.to_cloud)[:, None]], 1).transpose(
        2, 0, 1
    )


def _entered(routing: Array, ids: Array, chunk: Chunk, new: SolvedChunk) -> Array:
    problem = ids.at[new.problem].get(mode="fill", fill_value=len(routing))
    tasks = chunk.tasks.at[new.problem, new.origin].get(mode="clip")
    routing = routing.at[problem, new.origin].set(0, mode="drop")
    shares = new.flows / larger(tasks, 1e-30)[None]
    return routing.at[problem[None], new.origin[None], new.node].add(shares, mode="drop")
