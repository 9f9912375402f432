"""Synthetic users who move between neighbouring cells, and keep the tastes of their home."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.sparse.csgraph import minimum_spanning_tree, shortest_path

from ttosc_jax.config.scenario import Scenario
from ttosc_jax.core.demand import FLOAT, INT, Popularity, ZipfDemand
from ttosc_jax.inputs.geography import distances_km

NEIGHBOURS = 3
# Commuters work in this share of the cells, the most central ones.
CENTRAL = 0.2


class Crowd(NamedTuple):
    tastes: Popularity
    place: Array  # [M, users] the present cell of each cell's inhabitants
    work: Array  # [M, users] a cell, or -1 for one who wanders
    frame: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MovingDemand:
    """An episode starts in the morning, with everybody at home."""

    tastes: ZipfDemand
    toward: Any  # [M, M] the next cell on the way from the row's to the column's
    neighbours: Any  # [M, most] in front, then padding
    degree: Any  # [M]
    central: Any
    mobility: Any
    commuters: Any
    day_frames: Any

    @classmethod
    def of(cls, scenario: Scenario, tastes: ZipfDemand, coordinates: Any) -> "MovingDemand":
        near, central = _neighbourhood(scenario.num_cells, coordinates)
        before = shortest_path(near, unweighted=True, return_predecessors=True)[1]
        toward = np.where(before < 0, np.arange(len(near)), before).T
        near[np.diag_indices_from(near)] = len(near) == 1
        listed = np.argsort(~near, 1, kind="stable")[:, : near.sum(1).max()]
        whole = (toward, listed, near.sum(1), central)
        toward, listed, degree, central = jax.device_put([x.astype(np.int32) for x in whole])
        return cls(
            tastes,
            toward,
            listed,
            degree,
            central,
            np.float32(scenario.mobility),
            np.float32(scenario.commuters),
            np.int32(scenario.day_frames),
        )

    @property
    def slots(self) -> int:
        return self.tastes.slots

    @property
    def largest_count(self) -> int:
        return self.tastes.largest_count * len(self.degree)

    def start(self, key: Array) -> Crowd:
        shape = (len(self.degree), self.tastes.largest_count)
        kind, job = jax.random.uniform(jax.random.fold_in(key, 3), (2, *shape), FLOAT)
        work = jnp.asarray(self.central)[(job * len(self.central)).astype(INT)]
        home = jnp.broadcast_to(jnp.arange(shape[0], dtype=INT)[:, None], shape)
        work = jnp.where(kind < self.commuters, work, -1)
        return Crowd(self.tastes.start(key), home, work, jnp.zeros((), INT))

    def next_frame(self, state: Crowd) -> tuple[Crowd, Array]:
        (key, users, drift), place, work, frame = state
        key, for_users, for_drift = jax.random.split(key, 3)
        cells, most = place.shape
        draws = jax.random.uniform(for_users, (cells, self.slots + 2, most), FLOAT)
        edges = jnp.cumsum(self.tastes.odds(drift), 1)
        service = jax.vmap(jnp.searchsorted)(edges, draws[:, 2:] * edges[:, -1:, None])
        present = (jnp.arange(most)[None] < users[:, None]).astype(float)[:, None]
        slot = jnp.arange(self.slots)[None, :, None]
        counts = (
            jnp.zeros((self.slots, *edges.shape)).at[slot, place[:, None], service].add(present)
        )

        at_work = 2 * (frame % self.day_frames) < self.day_frames
        goal = jnp.where(at_work, work, jnp.arange(cells, dtype=INT)[:, None])
        turn = (draws[:, 1] * self.degree[place]).astype(INT)
        step = jnp.where(work < 0, self.neighbours[place, turn], self.toward[place, goal])
        place = jnp.where(draws[:, 0] < self.mobility, step, place)
        tastes = Popularity(key, users, self.tastes.drifted(drift, for_drift))
        return Crowd(tastes, place, work, frame + 1), counts


def _neighbourhood(cells: int, coordinates: Any) -> tuple[np.ndarray, np.ndarray]:
    """[M, M] which cells are neighbours, and the central ones. Without coordinates, a ring."""
    number, count = np.arange(cells), max(1, round(CENTRAL * cells))
    if coordinates is None:
        near = (number[:, None] - number) % cells == 1
        return near | near.T, number[:count]
    apart_km = distances_km(coordinates) + 1e-6
    np.fill_diagonal(apart_km, 0)
    # The tree joins clusters whose cells are nearest only to each other.
    near = minimum_spanning_tree(apart_km).toarray() > 0
    near[number[:, None], np.argsort(apart_km, 1)[:, 1 : 1 + NEIGHBOURS]] = True
    return near | near.T, np.argsort(apart_km.sum(1))[:count]
