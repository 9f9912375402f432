"""Synthetic demand for services whose popularity is known, as from download counts."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.config import Scenario
from ttosc_jax.model.demand import Popularity, ZipfDemand

# The deviation of the logarithm of a cell's taste for a service.
TASTE = 0.5


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeightedDemand:
    """Each user makes one request a slot, by the weights times the cell's drifting taste."""

    weights: Array  # [J]
    tastes: ZipfDemand  # gives the users and the scores

    @classmethod
    def of(cls, scenario: Scenario, weights: np.ndarray) -> "WeightedDemand":
        tastes = ZipfDemand.of(scenario)
        # The weights are what all cells lastingly have in common.
        tastes = dataclasses.replace(tastes, lasting=tastes.lasting.at[0].set(0))
        return cls(jnp.asarray(weights / weights.max(), jnp.float32), tastes)

    @property
    def slots(self) -> int:
        return self.tastes.slots

    @property
    def largest_count(self) -> int:
        return self.tastes.largest_count

    def start(self, key: Array) -> Popularity:
        return self.tastes.start(key)

    def next_frame(self, state: Popularity) -> tuple[Popularity, Array]:
        key, for_requests, for_drift = jax.random.split(state.key, 3)
        odds = self.weights[None] * jnp.exp(TASTE * self.tastes.scores(state.drift))

        def requests(cell: Array, odds: Array, users: Array) -> Array:
            key, most = jax.random.fold_in(for_requests, cell), self.largest_count
            service = jax.random.choice(key, len(odds), (self.slots, most), p=odds)
            present = (jnp.arange(most) < users).astype(float)[None]
            slot = jnp.arange(self.slots)[:, None]
            return jnp.zeros((self.slots, len(odds))).at[slot, service].add(present)

        counts = jax.vmap(requests, out_axes=1)(jnp.arange(len(odds)), odds, state.users)
        return Popularity(key, state.users, self.tastes.drifted(state.drift, for_drift)), counts
