"""The paper's agents, with output j trained toward the marginal gain of service j.

The team reward is one number for M x J choices. A marginal gain is a number for each: the delay
saved with the service on the server against without, all else as played.
"""

from typing import Any

from jax import Array

from ttosc_jax.learning import replay
from ttosc_jax.learning.interface import Job, Learner, Played, logistic, uniforms
from ttosc_jax.learning.state import Learning, TrainState


class Marginal(Learner):
    """It has no future value: a deployment changes no later demand, and it weighs its waits."""

    needs_gains = _weighs_waits = True

    def memory(self, job: Job, played: Played) -> replay.Replay:
        return replay.empty(job, bool, played.gains.shape[-1])

    def explore(self, job: Job, scores: Array, keys: Array) -> Array:
        """Random deployments would teach the gains among random neighbours, so there are none.

        Under logistic noise a service is deployed more often the more it gains. Cooling slowly lets
        the agents divide the services among themselves, as in simulated annealing.
        """
        temperature = job.temperature * (1 - job.progress)
        return scores + temperature * logistic(uniforms(scores, keys)[..., 1:])

    def learn(self, job: Job, state: TrainState, played: Played) -> tuple[TrainState, Array]:
        state = replay.stored(state, played, played.deployment, played.gains)

        def batch_loss(learning: Learning, key: Array) -> Any:
            batch = replay.agents_batch(job, state.memory, played.number + 1, key)

            def loss(weights: Any) -> Array:
                errors = job.agents.by_agent(weights, batch.observation) - batch.feedback[:, :, 0]
                return (errors**2).mean((1, 2)).sum()

            return loss

        state, value = replay.after_updates(job, state, played, batch_loss)
        return state, value / played.gains.shape[1]
