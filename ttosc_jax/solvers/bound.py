"""A Lagrangian lower bound on the delay of a frame, for any deployment and routing.

Each task is given a price that a server earns by running it, in place of the rule that it runs
only once. The servers then decide alone. docs/policies.md has the derivation. Prices and tasks
are [origin, slot x service].
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.errors import check_count
from ttosc_jax.model.delay import cloud_delay_s, link_s_per_mbit, slot_weights
from ttosc_jax.model.network import Network, check_network
from ttosc_jax.solvers.axes import larger, map_in_chunks, smaller, total
from ttosc_jax.solvers.storage import Storage, storage_grid
from ttosc_jax.solvers.water_filling import water_level

STEPS = 100
# The knapsack here has an axis for the count as well, so its grid is coarser.
UNITS = 128
BATCH_ELEMENTS = 2**19
import os
# Prices move by this share of themselves at first and at last; the direction is a running mean.
FIRST_STEP, LAST_STEP, MOMENTUM = eval(os.environ.get("BP", "0.3, 0.02, 0.5"))


class Relaxation(NamedTuple):
    bound_s: Array
    served: Array  # [M, K x J] how often each task is run at these prices


def lower_bound(network: Network, demand: Any, *, steps: int = STEPS) -> Array:
    """[..., K, M, J] -> [...] seconds that no deployment's mean slot delay can beat.

    The bound is valid after any number of `steps`; more of them tighten it.
    """
    check_network(network)
    demand = network.check_frame(demand)
    check_count("steps", steps)
    storage = storage_grid(network, UNITS, relax=True)
    frames = jnp.asarray(demand, float).reshape(-1, *demand.shape[-3:])
    bounds = _bound_frames(network, storage, most_services(network), frames, steps)
    return bounds.reshape(demand.shape[:-3])


def most_services(network: Network) -> int:
    """The most services that any server can hold, and at least 1."""
    smallest_first = np.cumsum(np.sort(network.service_gb))
    return max(1, int((smallest_first <= network.storage_gb.max() * (1 + 1e-6)).sum()))


@functools.partial(jax.jit, static_argnames="most")
def _bound_frames(
    network: Network, storage: Storage, most: int, frames: Array, steps: Array
) -> Array:
    def climb(frame: Array) -> Array:
        cloud_s = jnp.tile(cloud_delay_s(network), len(frame))

        def step(i: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            price_s, direction, best_s = state
            bound_s, served = relax(network, storage, most, frame, price_s)
            direction = MOMENTUM * direction + (1 - MOMENTUM) * (1 - served)
            size = FIRST_STEP * (LAST_STEP / FIRST_STEP) ** (i / steps)
            price_s = smaller(price_s * jnp.exp(size * larger(direction, -2)), cloud_s)
            return price_s, direction, larger(best_s, bound_s)

        start = (cloud_s / 2, jnp.zeros_like(cloud_s), jnp.zeros(()))
        return lax.fori_loop(0, steps, step, start)[2]

    return map_in_chunks(climb, BATCH_ELEMENTS // (frames[0].size * network.num_cells), frames)


def relax(
    network: Network, storage: Storage, most: int, frame: Array, price_s: Array
) -> Relaxation:
    """The bound at given prices [M, K x J]. It holds for any: they are clipped to the cloud's."""
    slots, cells, services = frame.shape
    tasks = frame.transpose(1, 0, 2).reshape(cells, 1, -1)
    weights = slot_weights(frame)[None, :, None]
    price_s = smaller(larger(price_s, 0), jnp.tile(cloud_delay_s(network), slots))[:, None]
    # For a server that holds one service: [origin, server, K x J] and [server, K x J].
    transfer_s = link_s_per_mbit(network)[..., None] * jnp.tile(network.task_mbit, slots)
    load_s = jnp.tile(network.task_gcycles, slots) / network.cpu_ghz[:, None]

    def over_frame(x: Array) -> Array:
        return total(x.reshape(cells, slots, services) * weights, 1)

    def fill(hosted: Array) -> tuple[Array, Array, Array]:
        saving_s = price_s - hosted * transfer_s
        return saving_s, *water_level(saving_s, tasks, lambda load: 2 * hosted * load_s * load)

    def earnings(hosted: Array) -> Array:
        # The dual of water-filling: an inexact level overstates earnings, which is the safe side.
        saving_s, level, _ = fill(hosted)
        surplus = total(tasks * larger(saving_s - level, 0))
        return over_frame(surplus + level * level / (4 * hosted * load_s))

    values = lax.map(earnings, jnp.arange(1, most + 1, dtype=price_s.dtype))
    earned, deployment = _best_sets(values, storage)
    paid = over_frame(tasks * price_s).sum()
    rounding = (32 + cells + slots + services) * jnp.finfo(paid.dtype).eps * (paid + earned.sum())

    hosted = larger(deployment.sum(-1, keepdims=True).astype(price_s.dtype), 1)
    saving_s, low, high = fill(hosted)
    above, marginal = saving_s > high, (saving_s >= low) & (saving_s <= high)
    rest = high / (2 * hosted * load_s) - total(jnp.where(above, tasks, 0))
    part = smaller(larger(rest, 0) / larger(total(jnp.where(marginal, tasks, 0)), 1e-30), 1)
    share = jnp.where(above, 1, jnp.where(marginal, part, 0))
    served = total(jnp.where(jnp.tile(deployment, slots), share, 0), 1)
    return Relaxation(paid - earned.sum() - rounding, served)


def _best_sets(values: Array, storage: Storage) -> tuple[Array, Array]:
    """Each server's best earnings [M] and set [M, J], from `values` [count - 1, M, J]."""
    most, cells, services = values.shape
    server = jnp.arange(cells)
    by_count = _count_knapsack(values.reshape(-1, services), storage, most)[0]
    by_count = by_count.reshape(most + 1, -1, most, cells)
    index = jnp.arange(most)[:, None]
    earned = by_count[index + 1, storage.capacity, index, server]  # [count - 1, M]
    count = jnp.where(earned.max(0) > 0, earned.argmax(0) + 1, 0).astype(jnp.int32)

    # Only the winning count needs its set, so its table alone is filled again and kept.
    takes = _count_knapsack(values[jnp.maximum(count - 1, 0), server], storage, most)[1]

    def recover(left: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[Any, Array]:
        take, size = item
        chosen = take[left[0], left[1], server]
        return (left[0] - chosen, left[1] - chosen * size), chosen

    chosen = lax.scan(recover, (count, storage.capacity), (takes, storage.sizes), reverse=True)[1]
    return larger(earned.max(0), 0), chosen.T


def _count_knapsack(values: Array, storage: Storage, most: int) -> tuple[Array, Array]:
    """[B, J] -> the best value of exactly c items in w units [c, w, B], and each item's choices."""
    room = jnp.arange(storage.width + 1)

    def offer(best: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        value, size = item
        smaller_sets = best[:-1].at[:, jnp.maximum(room - size, 0)].get(mode="promise_in_bounds")
        with_item = jnp.where((room >= size)[:, None], smaller_sets + value, -jnp.inf)
        with_item = jnp.concatenate([jnp.full_like(best[:1], -jnp.inf), with_item])
        return larger(with_item, best), with_item > best

    start = jnp.full((most + 1, len(room), len(values)), -jnp.inf, values.dtype).at[0].set(0)
    return lax.scan(offer, start, (values.T, storage.sizes))
