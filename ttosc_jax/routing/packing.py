"""Solve all P4-j of a batch of slots in one program, doing work only where it is needed.

Problems without tasks or without a replica are answered at once. On a CPU the others are grouped by
their number of replicas, and solved in chunks that fit the cache. Whatever an attempt leaves
uncertified is packed again for the next. Shapes stay static, while the number of chunks follows the
data. An accelerator takes small problems as one batch.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.core.axes import UNROLL_LIMIT, larger, total
from ttosc_jax.core.device import on_cpu
from ttosc_jax.core.p4j import Solved
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.system import System
from ttosc_jax.routing import dense
from ttosc_jax.routing.dense import Attempt, solve_dense
from ttosc_jax.routing.index_lists import index_rows
from ttosc_jax.routing.one_batch import solve_as_one_batch
from ttosc_jax.routing.rows import Chunk, chunk_at, chunk_shape, rows_needed
from ttosc_jax.routing.sparse import SolvedChunk, solve_sparse
from ttosc_jax.routing.tables import Slots, Tables, gathered, routing_of
from ttosc_jax.support.programs import Program
from ttosc_jax.support.thresholds import CHUNK_ENTRIES, FEW_CELLS, WIDTHS


@Program
def solve_slots(
    system: System,
    deployment: Array,
    demand: Array,
    shares: Shares | None = None,
    *,
    whole: bool = True,
    grouped: bool = True,
) -> Solved:
    """The arrays are [B, M, J]. Unless it is to be `whole`, the routing has no origins.

    Unless they are `grouped`, all problems go to the widest group, and the others are not compiled.

    Up to `UNROLL_LIMIT` cells, the arrays of `system` but for its solver may have a leading axis
    of N networks. Each of those then has B / N slots in a row.
    """
    (batch, cells, services), systems = demand.shape, system._replace(solver=None)  # type: ignore[arg-type]
    if system.network.cpu_ghz.ndim == 1:
        systems = jax.tree.map(lambda x: jnp.asarray(x)[None], systems)
    groups = _groups(system, cells, grouped) if on_cpu() else []
    tables = Tables.of(systems, bool(groups) or cells <= UNROLL_LIMIT)
    hosted = larger(deployment.sum(-1, dtype=jnp.int32), 1).astype(float)
    slots = Slots(deployment, hosted, demand, shares)
    if cells <= UNROLL_LIMIT and not on_cpu():
        return solve_as_one_batch(system, tables, slots, whole)
    replicas = jnp.where(total(demand, 1) > 0, total(deployment.astype(jnp.int32), 1), 0).ravel()

    # Until a problem is solved, its tasks go to the cloud.
    by_network = demand.reshape(len(tables.cloud_s), -1, cells, services)
    cost = total(by_network * tables.cloud_s[:, None], 2).ravel()
    routing = jnp.broadcast_to(
        jnp.arange(cells + 1) == cells, (len(cost), cells * whole, cells + 1)
    )
    solved = Solved(routing.astype(cost.dtype), cost, 0 * cost, 0 * replicas, replicas == 0)
    for width, attempts in groups:
        solved = _solve_group(system, tables, slots, replicas, width, attempts, solved)
    if cells > UNROLL_LIMIT:
        solved = _solve_lists(system, slots, replicas, solved)
    return jax.tree.map(lambda x: x.reshape(batch, services, *x.shape[1:]), solved)


def _groups(system: System, cells: int, grouped: bool) -> list[tuple[int, Sequence[Attempt]]]:
    """The width of each dense group, and its attempts."""
    model, closed = system.model, dense.has_closed_forms(system.model)
    packed = grouped and cells <= (FEW_CELLS if closed else UNROLL_LIMIT)
    widths = [w for w in (WIDTHS if closed else WIDTHS[1:2]) if packed and w + 1 < cells]

    def attempts(width: int) -> Sequence[Attempt]:
        if dense.starts_by_exchanges(model, system.solver, width):
            return [dense.EXCHANGES_ALONE, *[dense.EXCHANGES_FIRST] * (width == cells)]
        return [dense.STEADY_DESCENT] if model.fixed_curvature(1.0) is None else dense.DESCENTS

    widths += [cells] * (cells <= UNROLL_LIMIT)
    return [(width, attempts(width)) for width in widths]


def _solve_group(
    system: System,
    tables: Tables,
    slots: Slots,
    replicas: Array,
    width: int,
    attempts: Sequence[Attempt],
    solved: Solved,
) -> Solved:
    """It also takes what narrower groups have left. Its attempts share their code."""
    count, cells = len(replicas), slots.demand.shape[1]

    def solution(ids: Array, attempt: Attempt) -> Solved:
        problems, servers = gathered(tables, slots, ids, width)
        found, passed = solve_dense(system.model, problems, system.solver, attempt)
        routing = routing_of(found, servers)[:, : solved.routing.shape[1]]
        return Solved(routing, found.cost, found.cost - found.bound, found.iterations, passed)

    # An odd multiple of the vector width: strides that are powers of two collide in the cache.
    size = min(count, 32 * (min(CHUNK_ENTRIES // (width * cells), count // 16) // 32 | 1))

    def tried(solved: Solved, attempt: Attempt) -> tuple[Solved, None]:
        queue, chunks = index_rows(~solved.converged & (replicas <= width), size)

        def solve_chunk(i: Array, solved: Solved) -> Solved:
            new = solution(queue[i], attempt)
            return jax.tree.map(lambda a, b: a.at[queue[i]].set(b, mode="drop"), solved, new)

        return lax.fori_loop(0, chunks, solve_chunk, solved), None

    if len(attempts) == 1:
        return tried(solved, *attempts)[0]
    types: Any = (np.int32, bool, slots.demand.dtype)
    columns = zip(zip(*attempts, strict=True), types, strict=True)
    return lax.scan(tried, solved, Attempt(*(np.array(x, kind) for x, kind in columns)))[0]


def _solve_lists(system: System, slots: Slots, replicas: Array, solved: Solved) -> Solved:
    count, cells = len(replicas), slots.demand.shape[1]
    needed = rows_needed((slots.demand > 0).sum(1, dtype=jnp.int32).ravel(), replicas)
    needed = jnp.where(solved.converged, 0, needed)
    order = jnp.argsort(jnp.where(needed > 0, replicas, cells + 1)).astype(jnp.int32)
    ends = jnp.cumsum(needed[order], dtype=jnp.int32)
    waiting, (most, height) = (needed > 0).sum(dtype=jnp.int32), chunk_shape(cells, count)

    def solve_chunk(state: tuple[Array, Solved]) -> tuple[Array, Solved]:
        first, solved = state
        place = first + jnp.arange(most, dtype=jnp.int32)
        used = ends.at[place].get(mode="clip") - ends[first] + needed[order[first]]
        real = (place < waiting) & (used <= height)
        ids = jnp.where(real, order.at[place].get(mode="clip"), count)
        chunk = chunk_at(*slots, ids)
        new = solve_sparse(system, chunk, height=height)

        routing = (
            _entered(solved.routing, ids, chunk, new) if solved.routing.size else solved.routing
        )
        facts = (a.at[ids].set(b, mode="drop") for a, b in zip(solved[1:], new[4:], strict=True))
        return first + real.sum(dtype=jnp.int32), Solved(routing, *facts)

    return lax.while_loop(lambda state: state[0] < waiting, solve_chunk, (jnp.int32(0), solved))[1]


def _entered(routing: Array, ids: Array, chunk: Chunk, new: SolvedChunk) -> Array:
    problem = ids.at[new.problem].get(mode="fill", fill_value=len(routing))
    tasks = chunk.tasks.at[new.problem, new.origin].get(mode="clip")
    routing = routing.at[problem, new.origin].set(0, mode="drop")
    shares = new.flows / larger(tasks, 1e-30)[None]
    return routing.at[problem[None], new.origin[None], new.node].add(shares, mode="drop")
