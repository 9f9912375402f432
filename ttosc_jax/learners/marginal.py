"""The paper's agents, with output j trained toward the marginal gain of service j.

The team reward is one number for M x J choices. A marginal gain is a number for each: the delay
saved with the service on the server against without, all else as played.
"""

from typing import Any

from jax import Array

from ttosc_jax.core.learner import Job, Learner, Played, logistic, uniforms
from ttosc_jax.core.replay import Replay
from ttosc_jax.core.state import TrainState


class Marginal(Learner):
    """Each score is trained toward its service's marginal gain.

    It has no future value: a deployment changes no later demand, and it weighs its waits.
    """

    needs_gains = weighs_waits = True

    def memory(self, job: Job, played: Played) -> Replay:
        return Replay.empty(job, feedback=played.gains.shape[-1])

    def explore(self, job: Job, scores: Array, keys: Array) -> Array:
        """Random deployments would teach the gains among random neighbours, so there are none.

        Under logistic noise a service is deployed more often the more it gains. Cooling slowly lets
        the agents divide the services among themselves, as in simulated annealing.
        """
        temperature = job.temperature * (1 - job.progress)
        return scores + temperature * logistic(uniforms(scores, keys)[..., 1:])

    def learn(self, job: Job, state: TrainState, played: Played) -> tuple[TrainState, Any]:
        replay = state.memory.add(played, played.deployment, played.gains)

        def loss(weights: Any, target: None, key: Array) -> Array:
            batch = replay.sample_by_agent(job, played, key)
            values = job.at(batch.envs).agents.by_agent(weights, batch.observation)
            return ((values - batch.feedback[:, :, 0]) ** 2).mean((1, 2)).sum()

        state, value = job.update(state.replace(memory=replay), played, loss)
        return state, value / played.gains.shape[1]
