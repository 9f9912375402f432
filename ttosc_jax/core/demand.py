"""Where frames of demand [K, M, J] come from, and the paper's Zipf process."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

# Draws name their type, so that 64-bit mode gives the same demand.
INT, FLOAT = jnp.int32, jnp.float32
# Up to this many services, demand is ranked by comparing every pair: 3 times as fast as XLA's sort
# and search, at 40 and at 100. The program grows with the services.
PAIRWISE_LIMIT = 100


class Demand(Protocol):
    """A pure source of frames. Its randomness is in its state, so no policy can change it."""

    @property
    def slots(self) -> int:
        """K, the slots of a frame."""

    @property
    def largest_count(self) -> float:
        """No entry of a frame is larger. Infinite if entries may be fractions, or of any size."""

    def start(self, key: Array) -> Any:
        """The state at the start of an episode."""

    def next_frame(self, state: Any) -> tuple[Any, Array]:
        """The next state, and the frame's task counts [K, M, J]."""


class Popularity(NamedTuple):
    key: Array
    users: Array  # [M]
    drift: Array  # [1 + M, J] standard normal: the common part, then each cell's own


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ZipfDemand:
    """Each user makes one request a slot, by Zipf over the cell's drifting ranking of services.

    Random arrays have the cell axis first, so that adding cells leaves the others' demand alone.
    """

    lasting: Array  # [1 + M, J]
    rank_edges: Array  # [J - 1] the Zipf distribution function, between the ranks
    shared: Array
    persistence: Array
    correlation: Array
    fewest_users: Array
    largest_count: int = dataclasses.field(metadata={"static": True})  # the most users
    slots: int = dataclasses.field(metadata={"static": True})

    def start(self, key: Array) -> Popularity:
        key, for_users, for_drift = jax.random.split(key, 3)
        cells = len(self.lasting) - 1
        users = jax.random.randint(
            for_users, (cells,), self.fewest_users, self.largest_count + 1, INT
        )
        return Popularity(key, users, jax.random.normal(for_drift, self.lasting.shape, FLOAT))

    def scores(self, drift: Array) -> Array:
        """[M, J] unit-variance scores; a cell's most popular service has the highest."""
        parts = jnp.sqrt(self.persistence) * self.lasting + jnp.sqrt(1 - self.persistence) * drift
        return jnp.sqrt(self.shared) * parts[:1] + jnp.sqrt(1 - self.shared) * parts[1:]

    def odds(self, drift: Array) -> Array:
        """[M, J] in proportion to the chance that a user asks for each service."""
        by_rank = jnp.diff(self.rank_edges, prepend=FLOAT(0), append=FLOAT(1))
        return by_rank[_ranks(self.scores(drift))]

    def next_frame(self, state: Popularity) -> tuple[Popularity, Array]:
        key, for_requests, for_drift = jax.random.split(state.key, 3)
        cells, most = len(state.users), self.largest_count
        draws = jax.random.uniform(for_requests, (cells * most * self.slots,), FLOAT)
        if len(self.rank_edges) <= PAIRWISE_LIMIT:
            rank = sum((draws >= edge for edge in self.rank_edges), jnp.zeros(len(draws), int))
        else:
            rank = jnp.searchsorted(self.rank_edges, draws, side="right")

        services = self.lasting.shape[1]
        cell, user, slot = np.indices((cells, most, self.slots), sparse=True)
        entry = (slot * cells + cell) * services + rank.reshape(cells, most, self.slots)
        present = jnp.broadcast_to(user < state.users[:, None, None], entry.shape).astype(float)
        by_rank = jnp.zeros(self.slots * cells * services).at[entry.ravel()].add(present.ravel())
        by_rank = by_rank.reshape(self.slots, cells, services)
        counts = by_rank[:, np.arange(cells)[:, None], _ranks(self.scores(state.drift))]

        return Popularity(key, state.users, self.drifted(state.drift, for_drift)), counts

    def drifted(self, drift: Array, key: Array) -> Array:
        noise = jax.random.normal(key, drift.shape, FLOAT)
        return self.correlation * drift + jnp.sqrt(1 - self.correlation**2) * noise


def _ranks(scores: Array) -> Array:
    if scores.shape[1] > PAIRWISE_LIMIT:
        return jnp.argsort(jnp.argsort(-scores))
    index = jnp.arange(scores.shape[1])
    other, this = scores[:, :, None], scores[:, None]
    return ((other > this) | ((other == this) & (index[:, None] < index[None])[None])).sum(1)
