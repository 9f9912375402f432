"""The paper's learner, Algorithm 1: double DQN on the team reward, with the knapsack as arg-max."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from ttosc_jax.config import Learner
from ttosc_jax.dynamics.downloads import Downloads
from ttosc_jax.env import Env, Step
from ttosc_jax.learning.replay import Batch
from ttosc_jax.policies.networks import q_value

# The agents' networks with given weights: [M, K, B, J] -> [M, B, J].
Values = Callable[[Array], Array]

BOOTSTRAPS = True


def exploration(learner: Learner, progress: float) -> tuple[float, float]:
    """Epsilon, and no noise on the values."""
    return learner.epsilon_start + (learner.epsilon_end - learner.epsilon_start) * progress, 0


def look_ahead(values: Array, downloads: Downloads, stored: Array) -> Array:
    """None is added: the reward and the discount have to teach what a download costs."""
    return values


def feedback(env: Env, deployment: Array, step: Step) -> Array:
    """[M, 1] every agent gets the same reward."""
    return jnp.full((len(deployment), 1), step.reward)


def feedback_shape(cells: int, services: int) -> tuple[int, int]:
    return cells, 1


def typical_feedback(env: Env, cloud_s: float) -> float:
    return env.demand.slots * cloud_s


def future_value(online: Values, target: Values, choose: Values, batch: Batch) -> Array:
    """[M, B] the online network chooses the next deployment, and the target network values it.

    No state is terminal, since an episode ends by truncation.
    """
    choice = choose(online(batch.next_observation).swapaxes(0, 1)).swapaxes(0, 1)
    return q_value(target(batch.next_observation), choice)


def prediction(values: Array, batch: Batch) -> Array:
    return q_value(values, batch.deployment)[..., None]
