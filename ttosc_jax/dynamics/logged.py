"""Demand from a binned log."""

import dataclasses
from typing import Any

import jax
from jax import Array, lax

from ttosc_jax.core.demand import INT


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class LoggedDemand:
    """Episodes that begin at random slots of a binned log."""

    counts: Any  # [slots of the log, M, J]
    starts: Array  # the slots at which a whole episode can begin
    largest_count: int = dataclasses.field(metadata={"static": True})
    slots: int = dataclasses.field(metadata={"static": True})

    def start(self, key: Array) -> Array:
        return self.starts[jax.random.randint(key, (), 0, len(self.starts), INT)]

    def next_frame(self, state: Array) -> tuple[Array, Array]:
        frame = lax.dynamic_slice_in_dim(self.counts, state, self.slots)
        return state + self.slots, frame.astype(float)
