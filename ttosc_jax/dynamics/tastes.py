"""A scenario's synthetic demand: by Zipf, or by the weights that a table gives its services."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.config.scenario import Scenario
from ttosc_jax.core.demand import FLOAT, Popularity, ZipfDemand
from ttosc_jax.dynamics.draws import draw_lasting_scores

# The deviation of the logarithm of a cell's taste for a service with a weight.
TASTE = 0.5


def zipf_demand(scenario: Scenario) -> ZipfDemand:
    weights = np.arange(1.0, scenario.num_services + 1) ** -scenario.zipf_exponent
    edges = np.cumsum(weights)

    def stored(value: Any) -> Array:
        return jax.device_put(np.asarray(value, np.float32))

    return ZipfDemand(
        lasting=stored(draw_lasting_scores(scenario)),
        rank_edges=stored(edges[:-1] / edges[-1]),
        shared=stored(scenario.shared),
        persistence=stored(scenario.persistence),
        correlation=stored(scenario.drift_correlation),
        fewest_users=jax.device_put(np.int32(scenario.users[0])),
        largest_count=scenario.users[1],
        slots=scenario.slots_per_frame,
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class WeightedDemand(ZipfDemand):
    """For services of known popularity: a user picks by weight times the cell's drifting taste."""

    weights: Any = None  # [J]

    @classmethod
    def weighted(cls, scenario: Scenario, weights: np.ndarray) -> "WeightedDemand":
        tastes = zipf_demand(scenario)
        # The weights are what all cells lastingly have in common.
        fields: Any = vars(tastes) | {"lasting": tastes.lasting.at[0].set(0)}
        return cls(**fields, weights=jnp.asarray(weights / weights.max(), FLOAT))

    def odds(self, drift: Array) -> Array:
        return self.weights[None] * jnp.exp(TASTE * self.scores(drift))

    def next_frame(self, state: Popularity) -> tuple[Popularity, Array]:
        key, for_requests, for_drift = jax.random.split(state.key, 3)
        odds = self.odds(state.drift)

        def requests(cell: Array, odds: Array, users: Array) -> Array:
            key, most = jax.random.fold_in(for_requests, cell), self.largest_count
            service = jax.random.choice(key, len(odds), (self.slots, most), p=odds)
            present = (jnp.arange(most) < users).astype(float)[None]
            slot = jnp.arange(self.slots)[:, None]
            return jnp.zeros((self.slots, len(odds))).at[slot, service].add(present)

        counts = jax.vmap(requests, out_axes=1)(jnp.arange(len(odds)), odds, state.users)
        return Popularity(key, state.users, self.drifted(state.drift, for_drift)), counts
