"""Servers fail and recover: by a two-state process, by a table, or by both."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.config import Config
from ttosc_jax.data.trace import Trace
from ttosc_jax.errors import InputError


class Outages(NamedTuple):
    failure: Array  # chances in a slot
    recovery: Array
    planned: Array | None  # [slots of the log or of an episode, M] True while down

    @classmethod
    def of(cls, config: Config, table: np.ndarray | None, trace: Trace | None) -> "Outages | None":
        """`table` has rows of site, start and end in seconds."""
        settings = config.dynamics
        if table is None and not settings.failure_probability:
            return None
        planned = None if table is None else jnp.asarray(_by_slot(config, table, trace))
        chances = (settings.failure_probability, settings.recovery_probability)
        return cls(jnp.float32(chances[0]), jnp.float32(chances[1]), planned)

    def start(self, key: Array, cells: int) -> Array:
        """[M] which servers run, with their long-run chance."""
        return jax.random.uniform(key, (cells,)) >= self.failure / (self.failure + self.recovery)

    def advance(self, running: Array, key: Array, first: Array, slots: int) -> tuple[Array, Array]:
        """The process's next state, and which servers are up [K, M] from slot `first` on."""

        def step(running: Array, draw: Array) -> tuple[Array, Array]:
            return jnp.where(running, draw >= self.failure, draw < self.recovery), running

        running, up = lax.scan(step, running, jax.random.uniform(key, (len(running), slots)).T)
        if self.planned is not None:
            up &= ~self.planned.at[first + jnp.arange(slots)].get(mode="fill", fill_value=False)
        return running, up


def _by_slot(config: Config, table: np.ndarray, trace: Trace | None) -> np.ndarray:
    """A server is down in every slot that an outage touches."""
    scenario, length = config.scenario, config.log.slot_seconds
    if trace is None:
        starts = length * np.arange(scenario.slots_per_frame * scenario.frames_per_episode)
    elif not trace.starts_s:
        raise InputError(
            "This run does not hold its log's times, which --outages needs. Add --trace."
        )
    else:
        stretches = zip(trace.starts_s, np.diff(trace.stretches), strict=True)
        starts = np.concatenate([first + length * np.arange(count) for first, count in stretches])
    down = np.zeros((len(starts), scenario.num_cells), bool)
    for site, start, end in table:
        down[
            np.searchsorted(starts + length, start, "right") : np.searchsorted(starts, end),
            int(site),
        ] = True
    return down
