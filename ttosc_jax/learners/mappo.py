"""Multi-agent PPO (Yu et al., 2021): IPPO with one critic, which sees every server."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.agents import Agents
from ttosc_jax.learners.features import all_features
from ttosc_jax.learners.ippo import CRITIC_UNITS, IPPO
from ttosc_jax.policies.actor import Perceptron

CRITIC: Any = Perceptron(2 * CRITIC_UNITS, 1)


class MAPPO(IPPO):
    """PPO with one critic, which sees every server."""

    def first_critic(self, agents: Agents, key: Array) -> Any:
        return CRITIC.init(key, all_features(agents.layout, jnp.zeros(agents.observation_shape)))

    def values(self, agents: Agents, critic: Any, observation: Array) -> Array:
        value = CRITIC.apply(critic, all_features(agents.layout, observation))
        return value.repeat(observation.shape[-2], -1)
