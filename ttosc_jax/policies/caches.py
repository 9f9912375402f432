"""Caches, as operators run today: each server keeps what its cell asked for last, or most."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.storage import Storage
from ttosc_jax.policies.interface import Policy, View

_fill = jax.jit(Storage.fill)


class LFU(Policy):
    """The memory is each service's requests so far."""

    sees = "own cell's history"

    def recall(self, past: Callable[[], np.ndarray]) -> Any:
        return past().sum((1, 2))

    def remember(self, memory: Any, frames: Any) -> Any:
        return memory + frames.sum(1)

    def decide(self, view: View) -> Array:
        return _fill(self._context.storage, view.memory)


class LRU(Policy):
    """The memory is the slots since each service's last request."""

    sees = LFU.sees

    def recall(self, past: Callable[[], np.ndarray]) -> Any:
        episodes, _, _, *shape = (frames := past()).shape
        never = np.full((episodes, *shape), np.inf, np.float32)
        slots = frames.reshape(episodes, frames.shape[1] * frames.shape[2], *shape)
        return np.asarray(_ages(never, slots))

    def remember(self, memory: Any, frames: Any) -> Any:
        return _ages(memory, frames)

    def decide(self, view: View) -> Array:
        return _fill(self._context.storage, 1 / (1 + view.memory))


@jax.jit
def _ages(ages: Array, slots: Array) -> Array:
    """Of n requests in a slot, the last is expected 1 / (n + 1) of it before its end."""
    before = np.arange(slots.shape[1], dtype=np.float32)[::-1].reshape(1, -1, 1, 1)
    latest = jnp.where(slots > 0, before + 1 / (slots + 1), jnp.inf).min(1, initial=jnp.inf)
    return jnp.minimum(ages + slots.shape[1], latest)
