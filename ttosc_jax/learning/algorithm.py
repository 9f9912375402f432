"""What a learner adds to the loop that all share."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

from jax import Array

from ttosc_jax.config.learner import Learner
from ttosc_jax.env.episode import Env, Step
from ttosc_jax.learning.replay import Batch
from ttosc_jax.policies.networks import Agents

# The agents' networks with given weights: [M, K, B, J] -> [M, B, J].
Values = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """Its fields are those that the compiled program depends on."""

    agents: Agents
    router_units: int
    # Whether a value is cut by the wait for its download; otherwise feedback has to teach that.
    looks_ahead: ClassVar[bool] = False
    # Whether feedback has an entry for each service, or one for each server.
    per_service: ClassVar[bool] = False
    # Gives the target's term for the next frame. None if there is no such term.
    future_value: ClassVar[Any] = None

    def exploration(self, learner: Learner, progress: float) -> tuple[float, float]:
        """Epsilon and temperature, at this share of the annealing."""
        raise NotImplementedError

    def feedback(self, env: Env, deployment: Array, step: Step) -> Array:
        """[M, J or 1] what the agents learn from."""
        raise NotImplementedError

    def typical_feedback(self, env: Env, cloud_s: float) -> float:
        raise NotImplementedError

    def prediction(self, values: Array, batch: Batch) -> Array:
        """What should equal the feedback."""
        raise NotImplementedError

    # A learner that routes too overrides the rest. Its state is the `router` and its `slots`.

    def first_router(self, cells: int, key: Array) -> Any:
        """Its weights."""

    def empty_slots(self, env: Env, depth: int, envs: int) -> Any:
        """Its replay."""

    def router(self, weights: Any, noise: Any = None) -> Any:
        """What replaces the scheduler. With a scale of `noise`, it first takes a key."""

    def train_router(self, env: Env, rates: Any, state: Any, played: Any, draw: Any) -> Any:
        """The state after a frame, of which `played` has the number, demand, deployment, routing.

        `draw(i, rows)` gives the uniform numbers [rows, batch] of update i.
        """
        return state
