"""Central policies that search the exact objective on demand that they have seen."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.model.objective import slot_weights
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


class LastFrame(Static):
    sees = "all cells' last frame"

    def decide(self, view: View) -> Any:
        context, starts, worth = self._context, super().decide(view)[:, None], None
        if context.downloads:
            worth = context.downloads.worth(view.images())
            # A second search starts from the present deployment.
            starts = jnp.stack([view.deployment_or(self._plan), starts[:, 0]], 1)
        rounds = context.effort.planner_rounds
        return search_each(context, view.frames, starts, view.key, rounds, worth)


def search_each(
    context: Context,
    frames: Any,
    starts: Any,
    key: Array,
    rounds: int,
    worth: Any,
    weights: Any = None,
) -> Any:
    """`search_frames`, in a way that all policies share its compiled programs."""
    if weights is None:
        weights = jnp.broadcast_to(jax.jit(slot_weights)(frames)[..., None], frames[:, :, 0].shape)
    search = functools.partial(search_frames, context.system, context.storage)
    if frames[0].size * frames.shape[2] <= ALONE_ENTRIES:
        return search(frames, starts, key, rounds, worth, weights)
    # They would take turns anyway, and a batch of one is compiled only once.
    batches = (frames, starts, worth, weights)
    each = (jax.tree.map(lambda x, i=i: x[i : i + 1], batches) for i in range(len(starts)))
    return jnp.concatenate([search(f, s, key, rounds, *rest) for f, s, *rest in each])


class Clairvoyant(LastFrame):
    sees, clairvoyant = "THE COMING FRAME", True


class Gibbs(Static):
    """The chain runs on from its last deployment, and begins at the fixed plan."""

    sees = LastFrame.sees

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
