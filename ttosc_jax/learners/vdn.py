"""Value-decomposition networks (Sunehag et al., 2017): the team's Q is the sum of the agents' Q."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.learner import Job, Played
from ttosc_jax.core.replay import Replay
from ttosc_jax.core.state import TrainState
from ttosc_jax.core.ttosc import TTOSC, group_errors


class VDN(TTOSC):
    """Q-learning on the sum of the agents' Q. It explores as TTOSC does.

    The sum rises with each agent's Q, so each agent's knapsack together is the team's best action.
    """

    def mixed(self, job: Job, weights: Any, each: Array, observation: Array) -> Array:
        """The agents' Q `[..., M]` -> the team's `[...]`."""
        return each.sum(-1)

    def memory(self, job: Job, played: Played) -> Replay:
        return Replay.empty(job)

    def learn(self, job: Job, state: TrainState, played: Played) -> tuple[TrainState, Any]:
        replay = state.memory.add(played, played.deployment, played.reward)

        def loss(weights: Any, target: Any, key: Array) -> Array:
            batch = replay.sample(job, played, key)
            errors = group_errors(
                job, weights, target, batch, lambda *x: self.mixed(job, *x)[..., None]
            )
            return jnp.var(errors, 1).mean() if job.sizes.group > 1 else (errors**2).mean()

        return job.update(state.replace(memory=replay), played, loss)
