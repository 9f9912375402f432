"""Problem P5: the most valuable set of services that fits, by exact dynamic programming."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.arrays import as_array, is_traced, require, shaped
from ttosc_jax.core.axes import short_scan
from ttosc_jax.core.errors import InputError, check_count

MAX_TABLE_ENTRIES = 2**31


def solve_knapsack(
    values: Any, sizes: Any, capacity: Any, *, max_capacity: int | None = None
) -> Array:
    """Choose the items of highest total value whose sizes fit a capacity (problem P5), exactly.

    Args:
        values: `[..., J]`. An item whose value is not positive is left out.
        sizes: `[J]` whole numbers.
        capacity: A whole number, or an array of them that broadcasts with the leading axes.
        max_capacity: The size of the table, needed if both `sizes` and `capacity` are traced.

    Returns:
        `[..., J]` bool.
    """
    sizes, capacity = _whole("sizes", shaped("sizes", sizes, "J")), _whole("capacity", capacity)
    values = shaped("values", values, ..., (len(sizes), "items, as in sizes [J]"))
    try:
        batch = np.broadcast_shapes(values.shape[:-1], capacity.shape)
    except ValueError:
        raise InputError(
            f"capacity {list(capacity.shape)} does not broadcast with the leading axes of values "
            f"{list(values.shape)}."
        ) from None
    if not is_traced(values):
        require("values", values, np.isfinite(values), "finite")
    if 0 in (*batch, len(sizes)):
        return jnp.zeros((*batch, len(sizes)), bool)

    limits = []
    if max_capacity is not None:
        check_count("max_capacity", max_capacity, least=0)
        if not is_traced(capacity):
            require("capacity", capacity, capacity <= max_capacity, "at most max_capacity")
        limits.append(max_capacity)
    if not is_traced(sizes):
        unit = max(int(np.gcd.reduce(sizes)), 1)
        sizes, capacity = sizes // unit, capacity // unit
        limits.append(int(sizes.sum()))
    if not is_traced(capacity):
        limits.append(int(capacity.max()))
    if not limits:
        raise InputError("With sizes and capacity both traced, pass max_capacity as well.")
    width = min(limits)
    if width * len(sizes) * int(np.prod(batch)) > MAX_TABLE_ENTRIES:
        raise InputError(
            f"A capacity of {width:,} units needs too large a table. Use coarser units for sizes "
            "and capacity, or a smaller batch."
        )
    return best_subsets(values, sizes.clip(0, width + 1), capacity.clip(0, width), width)


def _whole(name: str, value: Any) -> Any:
    array = as_array(name, value)
    if is_traced(array):
        return array.astype(jnp.int32)
    good = (array >= 0) & (array <= 2**53) & (array == np.floor(array))
    require(name, array, good, "a whole number, 0 or more")
    return array.astype(np.int64)


@functools.partial(jax.jit, static_argnames="width")
def best_subsets(values: Array, sizes: Array, capacity: Array, width: int) -> Array:
    """`solve_knapsack` without checks, for capacities up to `width`.

    The table is [capacity, batch]. All knapsacks share the sizes, so an item shifts whole rows.
    """
    batch = jnp.broadcast_shapes(values.shape[:-1], capacity.shape)
    items = len(sizes)
    flat = jnp.broadcast_to(values.astype(float), (*batch, items)).reshape(-1, items).T
    room = jnp.arange(width + 1)[:, None]

    def offer(best: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        value, size = item
        shifted = best.at[jnp.maximum(room[:, 0] - size, 0)].get(mode="promise_in_bounds")
        with_item = shifted + value[None]
        # Among equals the item is taken, so that a value below the sum's last digit still counts.
        take = (room >= size) & (value[None] > 0) & (with_item >= best)
        return jnp.where(take, with_item, best), take

    def recover(left: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        take, size = item
        chosen = jnp.take_along_axis(take, left[None], 0, mode="promise_in_bounds")[0]
        return jnp.where(chosen, left - size, left), chosen

    sizes = sizes.astype(jnp.int32)
    _, takes = short_scan(offer, jnp.zeros((width + 1, flat.shape[1])), (flat, sizes))
    left = jnp.broadcast_to(capacity, batch).ravel().astype(jnp.int32)
    _, chosen = short_scan(recover, left, (takes, sizes), reverse=True)
    return chosen.T.reshape(*batch, items)
