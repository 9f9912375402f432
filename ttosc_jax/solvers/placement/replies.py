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
from ttosc_jax.solvers.placement.pools import (
    Pools,
    Supply,
    all_offers,
    by_origin,
    joining,
    offers,
    pools_of,
)
from ttosc_jax.solvers.placement.storage import Storage
from ttosc_jax.support.budget import out_of_time

# Numbers of services that a server weighs, at most.
COUNTS = 12
# Noise on the gains as empty servers are filled. It lets servers trade, which no lone reply does.
FIRST_NOISE = 0.1


class _Held(NamedTuple):
    services: Array  # [M, places] padded with J
    reached: Array  # [J, 4, M] the sum of the offers that each origin reaches
    supply: Array  # [J, 4, M]


def replied(
    system: System,
    storage: Storage,
    slots: Array,
    weights: Array,
    start: Any,
    worth: Array,
    holding_s: Array | None,
    *,
    key: Array,
    sweeps: int,
) -> Array:
    """[M, J] after at most so many `sweeps` from `start`, for `slots` [S, M, J].

    `weights` [S, J] are what a task-second counts, and `worth` [M, J] the share of a gain that
    remains after the wait for an image. A replica costs `holding_s` [M, J].
    """
    traced, places, empty = (
        is_traced(system, slots, start, worth, key),
        _places(storage),
        ~start.any(),
    )
    system, storage, terms = jax.device_put((system, storage, (worth, holding_s)))
    pools = _pools_of(system, slots, weights)

    def sweep(number: Any, deployment: Any) -> Array:
        noise = empty * FIRST_NOISE * (1 - (number + 2) / sweeps)
        return _sweep(system, storage, pools, terms, deployment, key, number, noise, places)

    if traced:
        return lax.fori_loop(0, sweeps, sweep, start)
    for number in range(sweeps):
        # The first servers to be filled take too much, which a second sweep mends.
        if out_of_time(number >= 2 * empty):
            break
        start, before = np.asarray(sweep(number, start)), start
        if (start == before).all() and (not empty or number + 2 >= sweeps):
            break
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
    terms: tuple[Array, Array | None],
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
    own, (worth, holding_s) = pools.own.T, terms
    draws = jax.random.uniform(
        jax.random.fold_in(key, number), deployment.shape, minval=-0.5, maxval=0.5
    )

    def changed(held: _Held, server: Array, chosen: Array, sign: int) -> _Held:
        """With or without a server's replicas. Only the rows of their services are touched."""
        offered = offers(system, pools, server, chosen, (chosen < services).sum())
        rows = (
            held.reached[chosen].swapaxes(0, 1)
            + sign * offered[..., None] * pools.near[server][None, None]
        )
        new = (rows, by_origin(rows, own[chosen]))
        reached, supply = (
            x.at[chosen].set(y.swapaxes(0, 1), mode="drop")
            for x, y in zip(held[1:], new, strict=True)
        )
        return _Held(held.services.at[server].set(chosen), reached, supply)

    def reply(server: Array, held: _Held) -> _Held:
        before = held.services[server]
        held, hosted = changed(held, server, before, -1), jnp.maximum((before < services).sum(), 1)
        others = Supply(*(held.supply.reshape(-1, cells) @ pools.near[server]).reshape(-1, 4).T)
        gains = joining(system, pools, server, others, jnp.append(tried, hosted) * 1.0)
        luck = 1 + jnp.maximum(noise, 0) * draws[server]
        gains *= (worth[server] * luck)[None]
        if holding_s is not None:
            gains -= holding_s[server][None]

        chosen, value = _best_sets(
            gains[:-1], tried, storage.sizes[server], storage.capacity[server]
        )
        kept = gains[-1].at[before].get(mode="fill", fill_value=0).sum()
        better = value.max() > kept + 1e-5 * abs(kept)
        return changed(held, server, jnp.where(better, chosen[value.argmax()], before), 1)

    there, listed = lax.top_k(deployment.astype(np.float32), places)
    listed = jnp.where(there > 0, listed, services)
    reached = all_offers(system, pools, _marked(listed, services)).swapaxes(1, 2) @ pools.near
    tables = (x.swapaxes(0, 1) for x in (reached, by_origin(reached, own)))
    return _marked(lax.fori_loop(0, cells, reply, _Held(listed, *tables)).services, services)


def _marked(listed: Array, services: int) -> Array:
    empty = jnp.zeros((len(listed), services), bool)
    return empty.at[jnp.arange(len(listed))[:, None], listed].set(True, mode="drop")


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
