"""Central policies that search the exact objective."""

import functools

import jax
import numpy as np
from jax import Array

from ttosc_jax.model.network import Network
from ttosc_jax.policies.interface import Policy, View
from ttosc_jax.solvers.axes import map_in_chunks
from ttosc_jax.solvers.gibbs import gibbs_deployment
from ttosc_jax.solvers.search import BATCH_ELEMENTS, plan_deployment, search_frames
from ttosc_jax.solvers.storage import FINE_UNITS, Storage, storage_grid
from ttosc_jax.world import World

# The fixed plan is made on this many slots of training demand; a large network gets fewer.
MOST_SLOTS, FEWEST_SLOTS, SAMPLE_ENTRIES = 512, 32, 2**20


class Planners:
    """The planning policies of one world. They share the fixed plan, made on first use."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.storage = storage_grid(world.network, FINE_UNITS)

    @functools.cached_property
    def fixed_plan(self) -> np.ndarray:
        network, rounds = self.world.network, self.world.config.evaluation.planner_rounds
        affordable = SAMPLE_ENTRIES // (network.num_cells**2 * network.num_services)
        sample = self.world.training_sample(min(MOST_SLOTS, max(FEWEST_SLOTS, affordable)))
        restarts = 4 if affordable >= FEWEST_SLOTS else 1
        return np.asarray(plan_deployment(network, sample, restarts=restarts, rounds=2 * rounds))

    def static(self) -> Policy:
        return Policy("training demand", self._fixed)

    def planner(self) -> Policy:
        return Policy("all cells' last frame", self._search)

    def clairvoyant(self) -> Policy:
        return Policy("THE COMING FRAME", self._search, clairvoyant=True)

    def gibbs(self) -> Policy:
        def decide(view: View) -> Array:
            # The chain runs on from its last deployment, and begins at the fixed plan.
            starts = view.deployment if np.any(view.deployment) else self._fixed(view)
            rounds = self.world.config.evaluation.gibbs_rounds
            return _sample(self.world.network, self.storage, view.frames, starts, view.key, rounds)

        return Policy("all cells' last frame", decide)

    def _fixed(self, view: View) -> np.ndarray:
        return np.broadcast_to(self.fixed_plan, view.deployment.shape)

    def _search(self, view: View) -> Array:
        rounds, starts = self.world.config.evaluation.planner_rounds, self._fixed(view)[:, None]
        return search_frames(
            self.world.network, self.storage, view.frames, starts, view.key, rounds
        )


@jax.jit
def _sample(
    network: Network, storage: Storage, frames: Array, starts: Array, key: Array, rounds: Array
) -> Array:
    return map_in_chunks(
        lambda frame, start, key: gibbs_deployment(network, storage, frame, start, key, rounds),
        BATCH_ELEMENTS // (frames[0].size * network.num_cells),
        frames,
        starts,
        jax.random.split(key, len(frames)),
    )
