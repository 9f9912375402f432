"""Helpers for arrays that may be concrete (values are checked) or traced (only shapes are)."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax.core.errors import InputError


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if anything is traced, and else NumPy, in which a new shape compiles nothing."""
    return jnp if is_traced(*trees) else np


def as_array(name: str, value: Any) -> Any:
    """`value` as a NumPy array of real numbers, or as a JAX array while it is being traced."""
    if not isinstance(value, np.ndarray | jax.Array) and is_traced(value):
        return jnp.asarray(value)
    if isinstance(value, jax.core.Tracer):
        return value
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{name} must be an array, but its rows differ in length.") from None
    if array.dtype == jnp.bfloat16:
        return array.astype(np.float32)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, got {array.dtype} values.")
    return array


def shaped(name: str, value: Any, *axes: Any) -> Any:
    """`as_array`, with these axes: each a size, a name, a size with its name, or `...`."""
    array = as_array(name, value)
    sizes = [a[0] if isinstance(a, tuple) else None if isinstance(a, str) else a for a in axes]
    try:
        chex.assert_shape(array, sizes)
    except AssertionError:
        texts = (
            "{} {}".format(*a) if isinstance(a, tuple) else "..." if a is ... else str(a)
            for a in axes
        )
        raise InputError(
            f"{name} must have shape [{', '.join(texts)}], got {list(array.shape)}."
        ) from None
    return array


def batch_shape(**arrays: tuple[Any, int]) -> tuple[int, ...]:
    """The shape to which the leading axes broadcast. Each array comes with its count of others."""
    try:
        return np.broadcast_shapes(*(x.shape[:-others] for x, others in arrays.values()))
    except ValueError:
        shapes = " and ".join(f"{name} {list(x.shape)}" for name, (x, _) in arrays.items())
        raise InputError(f"The leading axes of {shapes} do not broadcast.") from None


def joined(parts: tuple[Any, ...], shape: tuple[int, ...]) -> jax.Array:
    """Features side by side on the last axis, with their other axes broadcast to `shape`."""
    return jnp.concatenate([jnp.broadcast_to(x, (*shape, x.shape[-1])) for x in parts], -1)


def require(name: str, array: np.ndarray, good: np.ndarray, rule: str) -> None:
    """Raise for the first entry of `array` that is not `good`, and say where it is."""
    if not np.all(good):
        index = tuple(int(i) for i in np.argwhere(~np.asarray(good))[0])
        place = f"{name}{list(index)}" if index else name
        raise InputError(f"{place} is {array[index]}, but must be {rule}.")
