"""The paper's learner, Algorithm 1: double DQN on the team reward, with the knapsack as arg-max."""

import jax.numpy as jnp
from jax import Array

from ttosc_jax.config.learner import Learner
from ttosc_jax.env.episode import Env, Step
from ttosc_jax.learning.agents import AgentLearner, Values
from ttosc_jax.learning.replay import Batch
from ttosc_jax.learning.state import Sizes
from ttosc_jax.policies.networks import q_value


class TTOSC(AgentLearner):
    in_groups = True

    def exploration(self, sizes: Sizes, learner: Learner, progress: float) -> tuple[float, float]:
        epsilon = learner.epsilon_start + (learner.epsilon_end - learner.epsilon_start) * progress
        return epsilon, learner.temperature * (sizes.group > 1)

    def feedback(self, env: Env, deployment: Array, step: Step) -> Array:
        return jnp.full((len(deployment), 1), step.reward)

    def typical_feedback(self, sizes: Sizes, env: Env, cloud_s: float) -> float:
        # In groups a value is what one service adds, and a server has a handful.
        return env.demand.slots * cloud_s / (4 * env.network.num_cells if sizes.group > 1 else 1)

    def prediction(self, values: Array, batch: Batch) -> Array:
        return q_value(values, batch.deployment)[..., None]

    @staticmethod
    def future_value(online: Values, target: Values, choose: Values, batch: Batch) -> Array:
        """[M, B] the online network chooses the next deployment, and the target network values it.

        No state is terminal, since an episode ends by truncation.
        """
        choice = choose(online(batch.next_observation).swapaxes(0, 1)).swapaxes(0, 1)
        return q_value(target(batch.next_observation), choice)
