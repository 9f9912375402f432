"""Sums, minima and maxima over a short axis, in the form that XLA turns into vector code.

The kernels keep the batch on the last axis and reduce over short leading ones (origins,
replicas). Written as slices, a short reduction fuses with its neighbours into one loop.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.core.device import on_cpu

# Up to this many cells, every origin weighs every replica, and sums are written out as slices.
# Against lists, that routes 1.8 times as fast at 10 cells, but only 1.1 times at 14.
UNROLL_LIMIT = 10
# On an accelerator, a scan over so many slots or services is written out whole, and a longer one in
# parts. A knapsack of 20 then has 11 launches and not 170. One of 60 would compile for minutes.
WRITTEN_TURNS, TURNS_TOGETHER = 32, 8


def larger(a: Array | float, b: Array | float) -> Array:
    """`maximum` as one instruction: it skips the handling of NaN, which inputs are free of."""
    return jnp.where(a > b, a, b)


def smaller(a: Array | float, b: Array | float) -> Array:
    return jnp.where(a < b, a, b)


def computed_once(x: Any) -> Any:
    """`x` unchanged, but stored before it is broadcast.

    XLA's CPU compiler recomputes cheap operations for every element of a broadcast consumer, even
    across a barrier, but it never repeats a division. This makes an iteration three times faster.
    """
    return jax.tree.map(
        lambda x: _divide_by_one(x) if jnp.issubdtype(x.dtype, jnp.floating) else x, x
    )


@jax.custom_batching.custom_vmap
def _divide_by_one(x: Array) -> Array:
    if not on_cpu():
        return x
    return x / lax.optimization_barrier(jnp.ones_like(x))


# The ones need the mapped axis too, or XLA would turn the division into a product.
_divide_by_one.def_vmap(lambda _, batched, x: (_divide_by_one(x), batched[0]))


def total(x: Array, axis: int = 0) -> Array:
    return _fold(jnp.add, x, axis) if _unrolls(x, axis) else x.sum(axis)


def largest(x: Array, axis: int = 0) -> Array:
    return _fold(larger, x, axis) if _unrolls(x, axis) else x.max(axis)


def smallest(x: Array, axis: int = 0) -> Array:
    return _fold(smaller, x, axis) if _unrolls(x, axis) else x.min(axis)


def sum_over(term: Callable[..., Array], *arrays: Array) -> Array:
    """`term(*arrays).sum(0)`. Slicing the operands, not the result, lets XLA vectorise the term."""
    if not _unrolls(arrays[0], 0):
        return term(*arrays).sum(0)
    return computed_once(functools.reduce(jnp.add, map(term, *arrays)))


def take(array: Array, index: Array) -> Array:
    """The entries at these flat indices, which must be in range: the checks cost as much again."""
    return array.ravel().at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def each_slot(x: Array, slots: int) -> Array:
    """[..., J] -> [..., K x J], stored: left to fuse, its index arithmetic blocks vector code."""
    return computed_once(jax.tree.map(lambda x: jnp.tile(x, slots), x))


def _unrolls(x: Array, axis: int) -> bool:
    return x.shape[axis] <= UNROLL_LIMIT


def _fold(combine: Callable[[Array, Array], Array], x: Array, axis: int) -> Array:
    slices = (lax.index_in_dim(x, i, axis, keepdims=False) for i in range(x.shape[axis]))
    return computed_once(functools.reduce(combine, slices))


def repeated(count: Array | int, most: int, step: Callable[[Array, Any], Any], start: Any) -> Any:
    """`fori_loop(0, count, step, start)`, for a `count` up to `most`.

    A GPU asks the host before each turn of a loop of unknown length, so it takes all `most` turns
    and drops what the last ones give.
    """
    if on_cpu() or isinstance(count, int):
        return lax.fori_loop(0, count, step, start)
    return lax.fori_loop(0, most, lambda i, x: either(i < count, step(i, x), x), start)


def either(chosen: Array, one: Any, other: Any) -> Any:
    """`where` on trees."""
    return jax.tree.map(functools.partial(jnp.where, chosen), one, other)


def short_scan(step: Callable[..., Any], start: Any, items: Any, reverse: bool = False) -> Any:
    """`lax.scan`. On an accelerator its turns are written out, so that XLA can fuse them."""
    turns = len(jax.tree.leaves(items)[0])
    unroll = 1 if on_cpu() else turns if turns <= WRITTEN_TURNS else TURNS_TOGETHER
    return lax.scan(step, start, items, reverse=reverse, unroll=unroll)


def equal_batches(count: int, most: int) -> np.ndarray:
    """[batches, size] the indices of `count` items, `most` at a time. The last item is the padding.

    Batches of one size share their compiled program.
    """
    batches = -(-count // max(most, 1))
    return np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)


def map_in_chunks(function: Callable[..., Any], size: int, *batches: Any) -> Any:
    """`vmap(function)(*batches)`, at most `size` at a time, compiled once."""
    count = len(jax.tree.leaves(batches)[0])
    if count <= max(size, 1):
        return jax.vmap(function)(*batches)
    index = equal_batches(count, size)
    out = lax.map(lambda i: jax.vmap(function)(*jax.tree.map(lambda x: x[i], batches)), index)
    return jax.tree.map(lambda x: x.reshape(index.size, *x.shape[2:])[:count], out)
