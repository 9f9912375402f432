"""Large P4-j problems as flat lists: a row for each origin with tasks, an entry for each replica.

A chunk holds P problems in H rows and H replicas, whatever their sizes, so one compiled program
serves them all. Lists are padded with problem P.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.device import on_cpu
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.system import System
from ttosc_jax.support.thresholds import ACCELERATOR_CHUNKS, CELLS_A_ROW, FEWEST_ROWS

# The replicas that a row weighs at a time.
CANDIDATES = 8


class Chunk(NamedTuple):
    service: Any  # [P]
    tasks: Any  # [P, M]
    sharing: Any  # [P, M] by what a replica divides its server's CPU, and 0 without one
    on_link: Any  # [P, M] the same for the links, if it differs


class Replicas(NamedTuple):
    """[H] in the order of their problems."""

    problem: Array
    server: Array
    service: Array
    speed: Array
    mbit: Array  # a task's size, times the services that share the link


class Rows(NamedTuple):
    """[H] An origin that needs more replicas than a row holds has several rows."""

    problem: Array
    origin: Array
    tasks: Array
    cloud_s: Array
    first: Array  # of its problem's replicas
    replicas: Array  # how many


def chunk_shape(cells: int, problems: int = 0) -> tuple[int, int]:
    """P and H. On an accelerator they grow with the `problems`, so that the chunks stay few."""
    if problems and not on_cpu():
        most = -(-problems // ACCELERATOR_CHUNKS)
        return most, most * (cells + cells // 2)
    # Strides that are powers of two would collide in the cache.
    rows = 32 * (max(FEWEST_ROWS, 2 * cells) // 32 | 1)
    return min(rows // 2, max(2, CELLS_A_ROW * rows // cells)), rows


def rows_needed(origins: Any, replicas: Any) -> Any:
    """With spare ones, since an optimum has fewer flows than origins and replicas together."""
    spare = (replicas > CANDIDATES) * (replicas // 2)
    return (origins + spare).clip(replicas) * (origins > 0) * (replicas > 0)


def chunk_at(deployment: Any, hosted: Any, demand: Any, shares: Shares | None, ids: Any) -> Chunk:
    """Of slots [B, M, J] with `hosted` [B, M], in NumPy or JAX. An id from B x J on is padding."""
    batch, _, services = demand.shape
    slot, service, real = ids // services % batch, ids % services, (ids < batch * services)[:, None]
    on_cpu, on_link = hosted[slot], None
    if shares:
        on_cpu, on_link = Shares(*(x[slot, :, service] for x in shares)).divisors
    sharing = deployment[slot, :, service] * real * on_cpu
    return Chunk(service, demand[slot, :, service] * real, sharing, on_link)


def listed(system: System, chunk: Chunk, height: int) -> tuple[Rows, Replicas]:
    problems, cells = chunk.tasks.shape

    def entries(x: Array) -> tuple[Array, ...]:
        (index,) = jnp.nonzero(x.ravel() > 0, size=height, fill_value=x.size)
        problem, cell = jnp.divmod(index.astype(jnp.int32), cells)
        values = x.ravel().at[index].get(mode="fill", fill_value=0)
        return problem, cell, chunk.service.at[problem].get(mode="clip"), values

    problem, server, service, sharing = entries(chunk.sharing)
    sharing = jnp.maximum(sharing, 1)
    network = system.network
    speed = system.speed_at(server, service) / sharing
    if chunk.on_link is not None:
        sharing = chunk.on_link.at[problem, server].get(mode="clip")
    replicas = Replicas(problem, server, service, speed, network.task_mbit[service] * sharing)
    count = jax.ops.segment_sum(jnp.ones_like(problem), problem, problems)

    problem, origin, service, tasks = entries(chunk.tasks)
    first, count = (of_problem(x, problem) for x in (jnp.cumsum(count) - count, count))
    return Rows(problem, origin, tasks, system.cloud_at(origin, service), first, count), replicas


def of_problem(x: Array, problem: Array, padding: float = 0) -> Array:
    return x.at[problem].get(mode="fill", fill_value=padding)
