"""Index lists of static shape, for work whose amount depends on the data."""

import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.axes import total


def index_rows(members: Array, size: int) -> tuple[Array, Array]:
    """The members' indices in rows of `size`, padded out of range; and how many rows hold any."""
    count = len(members)
    rows = -(-count // size)
    position = jnp.cumsum(members, dtype=jnp.int32)
    target = jnp.where(members, position - 1, rows * size)
    queue = jnp.full(rows * size, count, jnp.int32)
    queue = queue.at[target].set(jnp.arange(count, dtype=jnp.int32), mode="drop")
    return queue.reshape(rows, size), (position[-1] + size - 1) // size


def first_set(flags: Array, count: int) -> Array:
    """[M, C] -> [count, C] the indices of the first set flags, then M."""
    running = jnp.cumsum(flags, axis=0, dtype=jnp.int32)
    return total((running[None] <= jnp.arange(count)[:, None, None]).astype(jnp.int32), 1)
