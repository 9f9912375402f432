"""Value-decomposition networks (Sunehag et al., 2017): the team's Q is the sum of the agents' Q.

The sum rises with each agent's Q, so each agent's knapsack together is the team's best action.
It explores as TTOSC does.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ttosc_jax.learning import replay
from ttosc_jax.learning.interface import Job, Played
from ttosc_jax.learning.state import Learning, TrainState
from ttosc_jax.learning.ttosc import TTOSC
from ttosc_jax.policies.networks import q_value


class VDN(TTOSC):
    def mixed(self, job: Job, weights: Any, each: Array, observation: Array) -> Array:
        """The agents' Q [..., M] -> the team's [...]."""
        return each.sum(-1)

    def memory(self, job: Job, played: Played) -> replay.Replay:
        return replay.empty(job, bool, 1)

    def learn(self, job: Job, state: TrainState, played: Played) -> tuple[TrainState, Array]:
        state = replay.stored(state, played, played.deployment, played.reward[:, None, None])
        sizes, agents, ring = job.sizes, job.agents, state.memory

        def team_q(weights: Any, observation: Array, deployment: Array) -> Array:
            each = q_value(agents.in_groups(weights, observation), deployment)
            return self.mixed(job, weights, each, observation)

        def batch_loss(learning: Learning, key: Array) -> Any:
            draws = replay.local_draws(sizes, key, (2,))
            frame = replay.recent_frame(played.number + 1, job.env.frames, sizes.depth, draws[0])
            before, now = (
                replay.whole_groups(ring, number % len(ring.demand), draws[1], sizes.group)
                for number in (frame - 1, frame)
            )
            seen, following = (x.demand.swapaxes(2, 3) for x in (before, now))
            goal = now.feedback[..., 0, 0]
            if sizes.bootstraps:
                chooser = learning.params if sizes.double_q else learning.target
                choice = job.choose(agents.in_groups(chooser, following))
                goal += job.discount * team_q(learning.target, following, choice)

            def loss(weights: Any) -> Array:
                errors = team_q(weights, seen, now.deployment) - goal
                # What all members of a group have in common is the noise of demand.
                return jnp.var(errors, 1).mean() if sizes.group > 1 else (errors**2).mean()

            return loss

        return replay.after_updates(job, state, played, batch_loss)
