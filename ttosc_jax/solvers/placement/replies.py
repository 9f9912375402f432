"""The search for large networks: each server in turn takes its best set, given all the others.

A reply replaces a server's whole set, and is priced on `pools` for all services at once. So a sweep
moves thousands of replicas in the time of one routing.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.model.arrays import is_traced
from ttosc_jax.model.system import System
from ttosc_jax.solvers.placement.pools import Others, Pools, joining, pools_of
from ttosc_jax.solvers.placement.storage import Storage
from ttosc_jax.support.budget import out_of_time

# Numbers of services that a server weighs, at most.
COUNTS = 12
# Noise on the gains as empty servers are filled. It lets servers trade, which no lone reply does.
FIRST_NOISE = 0.1


class _Held(NamedTuple):
    services: Array  # [M, places] padded with J
    hosted: Array  # [M]


def replied(
    system: System,
    storage: Storage,
    slots: Array,
    weights: Array,
    start: Any,
    worth: Array,
    *,
    key: Array,
    sweeps: int,
) -> Array:
    """[M, J] after at most so many `sweeps` from `start`, for `slots` [S, M, J].

    `weights` [S, J] are what a task-second counts, and `worth` [M, J] the share of a gain that
    remains after the wait for an image.
    """
    traced, places, empty = (
        is_traced(system, slots, start, worth, key),
        _places(storage),
        ~start.any(),
    )
    system, storage, worth = jax.device_put((system, storage, worth))
    pools = _pools_of(system, slots, weights)

    def sweep(number: Any, deployment: Any) -> Array:
        noise = empty * FIRST_NOISE * (1 - (number + 2) / sweeps)
        return _sweep(system, storage, pools, worth, deployment, key, number, noise, places)

    if traced:
        return lax.fori_loop(0, sweeps, sweep, start)
    for number in range(sweeps):
        # The first servers to be filled take too much, which a second sweep mends.
        if out_of_time(number >= 2 * empty):
            break
        start = np.asarray(sweep(number, start))
    return start


_pools_of = jax.jit(pools_of)


def _places(storage: Storage) -> int:
    """The most services that a server is given. With many servers, each needs few."""
    cells, services = storage.sizes.shape
    filled = np.cumsum(np.sort(storage.sizes, 1), 1, dtype=np.int64)
    return max(
        1, min(int((filled <= storage.capacity[:, None]).sum(1).max()), 16 + 8 * services // cells)
    )


@functools.partial(jax.jit, static_argnames="places")
def _sweep(
    system: System,
    storage: Storage,
    pools: Pools,
    worth: Array,
    deployment: Array,
    key: Array,
    number: Array,
    noise: Array,
    places: int,
) -> Array:
    cells, services = deployment.shape
    tried = np.unique(
        [*np.geomspace(1, places, COUNTS).round(), *range(1, min(places, 8) + 1)]
    ).astype(np.int32)
    network = system.network
    draws = jax.random.uniform(
        jax.random.fold_in(key, number), deployment.shape, minval=-0.5, maxval=0.5
    )

    def reply(server: Array, held: _Held) -> _Held:
        other, sharing = jnp.arange(cells) != server, jnp.maximum(held.hosted, 1)
        here = other * pools.spent_here[server]
        power = here * network.cpu_ghz
        terms = jnp.stack([here, power / sharing, power, other * pools.missed[server]], 1)
        terms = jnp.broadcast_to(terms[:, None], (cells, places, 4))
        count, speed, thinness, missed = (
            jnp.zeros((services + 1, 4)).at[held.services].add(terms)[:-1].T
        )
        others = Others(
            count, speed / network.task_gcycles, thinness / network.task_gcycles, missed
        )
        gains = joining(system, pools, server, others, jnp.append(tried, sharing[server]) * 1.0)
        luck = 1 + jnp.maximum(noise, 0) * draws[server]
        gains *= (worth[server] * luck)[None]

        chosen, value = _best_sets(
            gains[:-1], tried, storage.sizes[server], storage.capacity[server]
        )
        kept = gains[-1].at[held.services[server]].get(mode="fill", fill_value=0).sum()
        new = jnp.where(
            value.max() > kept + 1e-5 * abs(kept), chosen[value.argmax()], held.services[server]
        )
        count = (new < services).sum(dtype=jnp.int32)
        return _Held(held.services.at[server].set(new), held.hosted.at[server].set(count))

    there, listed = lax.top_k(deployment.astype(np.float32), places)
    held = _Held(jnp.where(there > 0, listed, services), (there > 0).sum(1, dtype=jnp.int32))
    held = lax.fori_loop(0, cells, reply, held)
    return (
        jnp.zeros_like(deployment)
        .at[jnp.arange(cells)[:, None], held.services]
        .set(True, mode="drop")
    )


def _best_sets(gains: Array, counts: np.ndarray, sizes: Array, room: Array) -> tuple[Array, Array]:
    """Sets [2 x counts, places] that fit and their gains: by gain, and by gain for the room."""
    services, places = gains.shape[1], int(counts.max())
    gains = jnp.where(sizes[None] <= room, gains, 0)
    priority = jnp.concatenate([gains, gains / (sizes[None] + room / counts[:, None] + 1)])
    order = lax.top_k(priority.astype(np.float32), min(services, 2 * places))[1]
    offered = jnp.take_along_axis(jnp.tile(gains, (2, 1)), order, 1)

    def offer(
        left: tuple[Array, Array], item: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], Array]:
        taken = (item[0] > 0) & (item[1] <= left[0]) & (left[1] > 0)
        return (left[0] - taken * item[1], left[1] - taken), taken

    start = jnp.full(len(order), room), jnp.tile(counts, 2)
    taken = lax.scan(offer, start, (offered.T, sizes[order].T))[1].T
    chosen = (
        services - lax.top_k(jnp.where(taken, services - order, 0).astype(np.float32), places)[0]
    )
    return chosen.astype(jnp.int32), (taken * offered).sum(1)
