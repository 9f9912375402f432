"""Route any number of slots from the host, on every core, in NumPy.

The slots are cut into pieces of one size, so that `schedule`, the search and the
evaluation all use the same compiled program.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax.core.axes import UNROLL_LIMIT
from ttosc_jax.core.device import on_cpu
from ttosc_jax.core.p4j import Solved
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.solver import AUTO
from ttosc_jax.core.system import System
from ttosc_jax.routing.choice import typed
from ttosc_jax.routing.flows import Flows, aligned
from ttosc_jax.routing.packing import solve_slots
from ttosc_jax.routing.pooled.delays import solve_pooled
from ttosc_jax.routing.rows import chunk_at, chunk_shape, rows_needed
from ttosc_jax.routing.sparse import solve_sparse
from ttosc_jax.support.threads import in_threads, workers
from ttosc_jax.support.thresholds import (
    ACCELERATOR_PIECE,
    CPU_PIECE,
    FEW_CELLS,
    LARGE_PIECE,
    MOST_PIECE_SLOTS,
    PIECE_ENTRIES,
)


def piece_slots(cells: int, services: int) -> int:
    problems = min(CPU_PIECE if on_cpu() else ACCELERATOR_PIECE, PIECE_ENTRIES // cells**2)
    return max(1, min(problems // services, MOST_PIECE_SLOTS if on_cpu() else problems))


def route_slots(
    system: System, deployment: np.ndarray, demand: np.ndarray, shares: Shares | None = None
) -> Solved:
    """The arrays are [B, M, J]. On a large or a pooled network the routing is `Flows`."""
    if system.split.pool:
        return solve_pooled(*jax.device_get((system, deployment, demand, shares)))
    real = jnp.result_type(float)
    demand, shares = jax.tree.map(lambda x: np.asarray(x, real), (demand, shares))
    solve = _in_pieces if demand.shape[1] <= FEW_CELLS else _in_chunks
    return solve(typed(system), deployment, demand, shares)


def _in_pieces(system: System, deployment: np.ndarray, demand: np.ndarray, shares: Any) -> Solved:
    (batch, cells, services), size = demand.shape, piece_slots(*demand.shape[1:])
    pieces = -(-batch // size)
    # Searches have compiled the groups of "auto" anyway. For a few pieces, no others repay that.
    grouped = pieces > LARGE_PIECE or system.solver.method == AUTO or cells > UNROLL_LIMIT
    if pieces > LARGE_PIECE:
        # Each call costs XLA some hand-overs among threads, so a large batch gets its own size.
        pieces = -(-pieces // LARGE_PIECE // workers()) * workers()
        size = -(-batch // pieces)
    solved = Solved(
        aligned((batch, services, cells, cells + 1), demand.dtype),
        *(np.zeros((batch, services), t) for t in (demand.dtype, demand.dtype, np.int32, bool)),
    )

    def solve(number: int) -> None:
        span = slice(batch * number // pieces, batch * (number + 1) // pieces)
        count = span.stop - span.start

        def padded(whole: np.ndarray) -> np.ndarray:
            piece = np.zeros((size, cells, services), whole.dtype)
            piece[:count] = whole[span]
            return piece

        held, tasks, split = jax.tree.map(padded, (deployment, demand, shares))
        new = solve_slots(system, held, tasks, split, grouped=grouped)
        for whole, part in zip(solved, new, strict=True):
            whole[span] = np.asarray(part)[:count]

    in_threads(solve, range(pieces))
    return solved


def _in_chunks(system: System, deployment: np.ndarray, demand: np.ndarray, shares: Any) -> Solved:
    (batch, cells, services), (most, height) = demand.shape, chunk_shape(demand.shape[1])
    hosted = deployment.sum(-1).astype(demand.dtype)
    replicas = deployment.sum(1).ravel()
    needed = rows_needed(np.count_nonzero(demand, 1).ravel(), replicas)
    # Problems of a size take equally long. The largest go first, so that the cores end together.
    order = np.argsort(-replicas * (needed > 0), kind="stable")[: np.count_nonzero(needed)]
    used, cuts = np.cumsum([0, *needed[order]]), [0]
    while (first := cuts[-1]) < len(order):
        cuts.append(
            min(first + most, int(np.searchsorted(used, used[first] + height, "right")) - 1)
        )

    # Until a problem is solved, its tasks go to the cloud.
    slot, origin, service = np.nonzero(demand * (replicas == 0).reshape(batch, 1, services))
    unserved = Flows(
        slot, service, origin, np.full_like(slot, cells), demand[slot, origin, service]
    )
    cost = np.zeros(len(needed), demand.dtype)
    cloud_s = system.cloud_at(origin, service)
    cost[:] = np.bincount(slot * services + service, unserved.tasks * cloud_s, len(cost))
    facts = (cost, np.zeros_like(cost), np.zeros(len(cost), np.int32), needed == 0)
    system = jax.device_put(system)

    def solve(number: int) -> Flows:
        chosen = order[cuts[number] : cuts[number + 1]]
        ids = np.pad(chosen, (0, most - len(chosen)), constant_values=len(cost)).astype(np.int32)
        chunk = chunk_at(deployment, hosted, demand, shares, ids)
        new = jax.device_get(solve_sparse(system, chunk, height=height))
        for whole, part in zip(facts, new[4:], strict=True):
            whole[chosen] = part[: len(chosen)]
        place, row = np.nonzero(new.flows)
        slot, service = np.divmod(ids[new.problem[row]], services)
        return Flows(slot, service, new.origin[row], new.node[place, row], new.flows[place, row])

    flows = Flows.joined([unserved, *in_threads(solve, range(len(cuts) - 1))])
    return Solved(flows, *(x.reshape(batch, services) for x in facts))
