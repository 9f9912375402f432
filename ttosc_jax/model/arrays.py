"""Checks for arrays that may be concrete (values are checked) or traced (only shapes are)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax.errors import InputError


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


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


def require(name: str, array: np.ndarray, good: np.ndarray, rule: str) -> None:
    """Raise for the first entry of `array` that is not `good`, and say where it is."""
    if not np.all(good):
        index = tuple(int(i) for i in np.argwhere(~np.asarray(good))[0])
        place = f"{name}{list(index)}" if index else name
        raise InputError(f"{place} is {array[index]}, but must be {rule}.")
