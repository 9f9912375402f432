"""Central policies that search the exact objective."""

import functools

import jax
import numpy as np
from jax import Array

from ttosc_jax.dynamics.env import downloads_of
from ttosc_jax.model.network import Network
from ttosc_jax.policies.interface import Policy, View
from ttosc_jax.solvers.axes import map_in_chunks
from ttosc_jax.solvers.gibbs import gibbs_deployment
from ttosc_jax.solvers.pooled_start import pooled_start
from ttosc_jax.solvers.search import BATCH_ELEMENTS, search_frames
from ttosc_jax.solvers.storage import FINE_UNITS, Storage, storage_grid
from ttosc_jax.world import World

# The fixed plan is made on this many slots of training demand; a large network gets fewer.
MOST_SLOTS, FEWEST_SLOTS, SAMPLE_ENTRIES = 512, 32, 2**20
# With more cells, the search for it begins at `pooled_start` and not with empty servers.
FEW_CELLS = 10
ALONE_ENTRIES = 2**23


class Planners:
    """The planning policies of one world. They share the fixed plan, made on first use."""

    def __init__(self, world: World) -> None:
        self.world = world
        self.storage = storage_grid(world.network, FINE_UNITS)

    @functools.cached_property
    def fixed_plan(self) -> np.ndarray:
        network, rounds = self.world.network, self.world.config.evaluation.planner_rounds
        affordable = SAMPLE_ENTRIES // (network.num_cells**2 * network.num_services)
        count = min(MOST_SLOTS, max(FEWEST_SLOTS, affordable))
        # On the largest networks one frame has to do, and the planner's program serves for it.
        sample = self.world.training_sample(count if affordable else self.world.env.demand.slots)
        restarts = 4 if affordable >= FEWEST_SLOTS else 1
        starts = np.zeros((1, restarts, *sample.shape[1:]), bool)
        if network.num_cells > FEW_CELLS:
            starts[0, 0] = pooled_start(network, self.storage, self.world.training_sample(count))
        key = jax.random.key(0)
        return np.asarray(
            search_frames(network, self.storage, sample[None], starts, key, 2 * rounds, None)
        )[0]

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

    def _search(self, view: View) -> Array | np.ndarray:
        rounds, starts = self.world.config.evaluation.planner_rounds, self._fixed(view)[:, None]
        worth = None
        if downloads := downloads_of(self.world.env):
            worth = np.asarray(downloads.worth(view.stored))
            # A second search starts from the present deployment.
            present = np.where(np.any(view.deployment), view.deployment, starts[:, 0])
            starts = np.stack([present, starts[:, 0]], 1)
        search = functools.partial(search_frames, self.world.network, self.storage)
        if view.frames[0].size * self.world.network.num_cells <= ALONE_ENTRIES:
            return search(view.frames, starts, view.key, rounds, worth)
        # They would take turns anyway, and a batch of one is compiled only once.
        each = (
            jax.tree.map(lambda x, i=i: x[i : i + 1], (view.frames, starts, worth))
            for i in range(len(starts))
        )
        return np.concatenate([search(f, s, view.key, rounds, w) for f, s, w in each])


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
