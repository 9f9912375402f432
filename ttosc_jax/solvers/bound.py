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
from ttosc_jax.solvers.axes import (
    computed_once,
    each_slot,
    larger,
    map_in_chunks,
    smaller,
    sum_over,
    total,
)
from ttosc_jax.solvers.columns import Columns, column_tasks, over_columns
from ttosc_jax.solvers.problems import MASKED_S
from ttosc_jax.solvers.storage import Storage, storage_grid
from ttosc_jax.solvers.water_filling import savings_above, water_level

STEPS = 100
# The knapsack here has an axis for the count as well, so its grid is coarser.
UNITS = 128
BATCH_ELEMENTS = 2**19
# Prices move by this share of themselves at first and at last; the direction is a running mean.
FIRST_STEP, LAST_STEP, MOMENTUM = 0.25, 0.01, 0.7


class Relaxation(NamedTuple):
    bound_s: Array
    served: Array  # [M, K x J] how often each task is run at these prices


class _Market(NamedTuple):
    """What the servers are offered. The times are those of a server that holds one service."""

    tasks: Array  # [origins, 1, C]
    price_s: Array  # [origins, 1, C]
    transfer_s: Array  # [origins, M, C]
    load_s: Array  # [M, C]

    def fill(self, hosted: Array) -> tuple[Array, Array, Array]:
        saving_s = computed_once(self.price_s - hosted * self.transfer_s)
        slope = 2 * hosted * self.load_s
        return saving_s, *water_level(saving_s, self.tasks, lambda load: slope * load)

    def earnings(self, hosted: Array) -> Array:
        """[M, C] by the dual of water-filling: an inexact level overstates them, which is safe."""
        saving_s, level, _ = self.fill(hosted)
        surplus = savings_above(level, saving_s, self.tasks)
        return surplus + level * level / (4 * hosted * self.load_s)

    def served(self, hosted: Array, holds: Array) -> Array:
        """[origins, C] how often each task is run."""
        saving_s, low, high = self.fill(hosted)
        above = sum_over(lambda saving, n: jnp.where(saving > high, n, 0), saving_s, self.tasks)
        within = sum_over(lambda saving, n: jnp.where(saving >= low, n, 0), saving_s, self.tasks)
        rest = larger(high / (2 * hosted * self.load_s) - above, 0)
        part = computed_once(smaller(rest / larger(within - above, 1e-12), 1))

        def share(saving_s: Array, low: Array, high: Array, part: Array, holds: Array) -> Array:
            return holds * jnp.where(saving_s > high, 1, jnp.where(saving_s >= low, part, 0))

        by_server = (x[:, None] for x in (low, high, part, holds))
        return sum_over(share, saving_s.swapaxes(0, 1), *by_server)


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
        cloud_s = each_slot(cloud_delay_s(network), len(frame))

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
    tasks, weights = column_tasks(frame), slot_weights(frame)[:, None]
    price_s = smaller(larger(price_s, 0), each_slot(cloud_delay_s(network), slots))
    link_s, load_s = link_s_per_mbit(network), network.task_gcycles / network.cpu_ghz[:, None]

    def market(columns: Columns) -> _Market:
        return _Market(
            tasks=columns.by_origin(tasks)[:, None],
            price_s=columns.by_origin(price_s)[:, None],
            transfer_s=columns.transfer_s(link_s, network.task_mbit[None]),
            load_s=columns.by_service(load_s),
        )

    def over_frame(x: Array) -> Array:
        return total(x.reshape(*x.shape[:-1], slots, services) * weights, x.ndim - 1)

    def earnings(columns: Columns) -> list[Array]:
        counts = jnp.arange(1, most + 1, dtype=price_s.dtype)
        return [lax.map(market(columns).earnings, counts)]

    (values,) = over_columns(frame, earnings, [(most, cells)])
    earned, deployment = _best_sets(over_frame(values), storage)
    paid = over_frame(tasks * price_s).sum()
    rounding = (32 + cells + slots + services) * jnp.finfo(paid.dtype).eps * (paid + earned.sum())
    hosted = larger(deployment.sum(-1, keepdims=True).astype(price_s.dtype), 1)

    def served(columns: Columns) -> list[Array]:
        holds = columns.by_service(deployment * 1.0)
        return [columns.to_cells(market(columns).served(hosted, holds))]

    return Relaxation(paid - earned.sum() - rounding, *over_columns(frame, served, [(cells,)]))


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
    # Rows are (c, w) flattened, behind rows of padding, so that an item shifts one block of memory.
    units = storage.width + 1
    rows, padding = (most + 1) * units, 2 * units
    room = jnp.tile(jnp.arange(units), most + 1)[:, None]

    def offer(table: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        value, size = item
        without = table[padding:]
        smaller_sets = lax.dynamic_slice_in_dim(table, units - size, rows)
        with_item = smaller_sets + value[None] + jnp.where(room >= size, 0, -MASKED_S)
        best = computed_once(larger(with_item, without))
        return lax.dynamic_update_slice_in_dim(table, best, padding, 0), with_item > without

    start = jnp.full((padding + rows, len(values)), -MASKED_S, values.dtype)
    start = start.at[padding : padding + units].set(0)
    table, takes = lax.scan(offer, start, (values.T, storage.sizes))
    shape = (most + 1, units, len(values))
    return table[padding:].reshape(shape), takes.reshape(-1, *shape)
