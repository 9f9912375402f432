"""What every policy is: `init` gives a state, and a pure `step` turns a frame into a deployment."""

import dataclasses
import functools
import pkgutil
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax.config.dynamics import Dynamics
from ttosc_jax.config.evaluation import Evaluation
from ttosc_jax.config.registry import POLICIES
from ttosc_jax.env.downloads import Downloads
from ttosc_jax.env.episode import Router
from ttosc_jax.model.arrays import is_traced
from ttosc_jax.model.system import System
from ttosc_jax.solvers.placement.fixed_plan import fixed_plan
from ttosc_jax.solvers.placement.storage import Storage
from ttosc_jax.support.errors import InputError


@dataclasses.dataclass(frozen=True)
class Context:
    """What a policy is made from. The policies of one comparison share it."""

    system: System
    history: Callable[[int], np.ndarray]  # at most so many slots [S, M, J], spread over the past
    slots: int  # of a frame
    effort: Evaluation
    dynamics: Dynamics
    downloads: Downloads | None
    seed: int
    present: np.ndarray | None = None  # [M, J] what is deployed at the start

    @functools.cached_property
    def storage(self) -> Storage:
        return Storage.of(self.system.network)

    @functools.cached_property
    def fixed_plan(self) -> np.ndarray:
        rounds = self.effort.planner_rounds
        return fixed_plan(self.system, self.storage, self.history, self.slots, rounds)


class State(NamedTuple):
    deployment: Any  # [..., M, J] the last choice; at first what is present, or nothing
    frames: Any  # seen since `init`


class View(NamedTuple):
    """What a policy decides from, for a batch of E episodes."""

    frames: Any  # [E, K, M, J] the last frame's demand; for a clairvoyant, the coming frame's
    deployment: Any  # [E, M, J] its own last choice
    seed: Any
    number: Any  # of the frame to decide, from 1
    stored: Any = None  # [E, M, J] with downloads, the share of each image on each server

    @property
    def key(self) -> jax.Array:
        return jax.random.fold_in(jax.random.key(self.seed), self.number)

    def deployment_or(self, start: Any) -> Any:
        """Its last choice, and `start` where there is none."""
        return jnp.where(self.deployment.any((1, 2), keepdims=True), self.deployment, start)

    def images(self) -> Any:
        """`stored`; if that is not known, the last choice. A first choice starts in place."""
        return self.deployment_or(True).astype(np.float32) if self.stored is None else self.stored


class Policy:
    """A subclass writes `decide`. Work on the history belongs in its `__init__`."""

    sees = "nothing"  # in words, for tables
    clairvoyant = False
    # In place of the scheduler. A `jax.tree_util.Partial`, so that new weights compile nothing.
    router: Router | None = None

    def __init__(self, context: Context) -> None:
        self._context, self.network = context, context.system.network

    def decide(self, view: View) -> Any:
        """[E, M, J] bool."""
        raise NotImplementedError

    def init(self, episodes: int | None = None) -> Any:
        """The state after the history; with `episodes`, for a batch of so many."""
        shape = (self.network.num_cells, self.network.num_services)
        present = False if self._context.present is None else self._context.present
        batch = () if episodes is None else (episodes,)
        return State(np.full((*batch, *shape), present), np.int32(0))

    def step(self, state: Any, frame: Any, stored: Any = None) -> tuple[Any, Any]:
        """The frame just ended [..., K, M, J] -> the next state, and the deployment [..., M, J].

        `stored` [..., M, J] is the share of each image that has arrived, where downloads take time.
        Without it, all of the last deployment counts as there.
        """
        if not isinstance(state, State):
            raise InputError(f"state must come from init or step, got {type(state).__name__}.")
        frame = self.network.check_frame(frame, "frame").astype(np.float32)
        shape = frame[..., 0, :, :].shape
        if state.deployment.shape not in (shape, shape[-2:]):
            raise InputError(
                f"frame is {list(frame.shape)}, but the state is {list(state.deployment.shape)}."
            )

        def batched(x: Any) -> Any:
            return (jnp if is_traced(x) else np).broadcast_to(x, shape).reshape(-1, *shape[-2:])

        stored = stored if stored is None else batched(self.network.check_shares(stored, shape))
        frames, number = frame.reshape(-1, *frame.shape[-3:]), state.frames + 1
        view = View(frames, batched(state.deployment), self._context.seed, number, stored)
        deployment = self.decide(view)
        deployment = (deployment if is_traced(deployment) else np.array(deployment)).reshape(shape)
        return State(deployment.copy(), number), deployment


def named_policy(name: str, context: Context) -> Policy:
    return pkgutil.resolve_name(f"ttosc_jax.policies.{POLICIES[name]}")(context)
