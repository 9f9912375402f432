"""Servers fail and recover: by a two-state process, by a table, or by both."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.config.dynamics import Dynamics


class Outages(NamedTuple):
    failure: Array  # chances in a slot
    recovery: Array
    planned: Any  # [slots of the log or of an episode, M] True while down

    @classmethod
    def of(cls, settings: Dynamics, planned: np.ndarray | None) -> "Outages | None":
        if planned is None and not settings.failure_probability:
            return None
        chances = (settings.failure_probability, settings.recovery_probability)
        return cls(jnp.float32(chances[0]), jnp.float32(chances[1]), planned)

    def start(self, key: Array, cells: int) -> Array:
        """[M] which servers run, with their long-run chance."""
        down = self.failure / (self.failure + self.recovery)
        return jax.random.uniform(key, (cells,), jnp.float32) >= down

    def advance(self, running: Array, key: Array, first: Array, slots: int) -> tuple[Array, Array]:
        """The process's next state, and which servers are up [K, M] from slot `first` on."""

        def step(running: Array, draw: Array) -> tuple[Array, Array]:
            return jnp.where(running, draw >= self.failure, draw < self.recovery), running

        draws = jax.random.uniform(key, (len(running), slots), jnp.float32)
        running, up = lax.scan(step, running, draws.T)
        if self.planned is not None:
            up &= ~jnp.asarray(self.planned).at[first + jnp.arange(slots)].get(
                mode="fill", fill_value=False
            )
        return running, up


def down_by_slot(
    table: np.ndarray, starts_s: np.ndarray, length_s: float, cells: int
) -> np.ndarray:
    """From rows of site, start and end. A server is down in every slot that an outage touches."""
    down = np.zeros((len(starts_s), cells), bool)
    for site, start, end in table:
        first = np.searchsorted(starts_s + length_s, start, "right")
        down[first : np.searchsorted(starts_s, end), int(site)] = True
    return down
