"""Central policies that search the exact objective."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.model.system import System
from ttosc_jax.policies.interface import Context, Policy, View
from ttosc_jax.solvers.axes import map_in_chunks
from ttosc_jax.solvers.placement.gibbs import gibbs_deployment
from ttosc_jax.solvers.placement.search import BATCH_ELEMENTS, search_frames
from ttosc_jax.solvers.placement.storage import Storage

# Frames with more routing entries are searched one by one.
ALONE_ENTRIES = 2**23


class Static(Policy):
    sees = "training demand"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._plan = context.fixed_plan

    def decide(self, view: View) -> Any:
        return np.broadcast_to(self._plan, view.deployment.shape)


class Planner(Static):
    sees = "all cells' last frame"

    def decide(self, view: View) -> Any:
        context, starts, worth = self._context, super().decide(view)[:, None], None
        if context.downloads:
            worth = context.downloads.worth(view.images())
            # A second search starts from the present deployment.
            starts = jnp.stack([view.deployment_or(self._plan), starts[:, 0]], 1)
        search = functools.partial(search_frames, context.system, context.storage)
        rounds = context.effort.planner_rounds
        if view.frames[0].size * self.network.num_cells <= ALONE_ENTRIES:
            return search(view.frames, starts, view.key, rounds, worth)
        # They would take turns anyway, and a batch of one is compiled only once.
        each = (
            jax.tree.map(lambda x, i=i: x[i : i + 1], (view.frames, starts, worth))
            for i in range(len(starts))
        )
        return jnp.concatenate([search(f, s, view.key, rounds, w) for f, s, w in each])


class Clairvoyant(Planner):
    sees, clairvoyant = "THE COMING FRAME", True


class Gibbs(Static):
    """The chain runs on from its last deployment, and begins at the fixed plan."""

    sees = Planner.sees

    def decide(self, view: View) -> Array:
        context, starts = self._context, view.deployment_or(self._plan)
        rounds = context.effort.gibbs_rounds
        return _sample(context.system, context.storage, view.frames, starts, view.key, rounds)


@jax.jit
def _sample(
    system: System, storage: Storage, frames: Array, starts: Array, key: Array, rounds: Array
) -> Array:
    return map_in_chunks(
        lambda frame, start, key: gibbs_deployment(system, storage, frame, start, key, rounds),
        BATCH_ELEMENTS // (frames[0].size * frames.shape[2]),
        frames,
        starts,
        jax.random.split(key, len(frames)),
    )
