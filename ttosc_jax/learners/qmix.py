"""QMIX (Rashid et al., 2018): VDN, with a learned mixer in place of the sum.

The mixer's weights follow from what all servers see, and are never negative. So the team's Q
still rises with each agent's, and each agent's knapsack is still the team's best action.
"""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.agents import Agents
from ttosc_jax.core.learner import Job
from ttosc_jax.learners.features import all_features
from ttosc_jax.learners.vdn import VDN

UNITS, MIXED_UNITS = 32, 8
# Adam moves every weight alike, so a large output would rescale the agents' scores at once, and
# with them the noise of exploration.
PACE = 0.1


class Mixer(nn.Module):
    """It starts near the plain sum."""

    @nn.compact
    def __call__(self, each: Array, features: Array) -> Array:
        hidden = nn.tanh(nn.Dense(UNITS)(features))

        def made(*shape: int) -> Array:
            return PACE * nn.DenseGeneral(shape)(hidden)

        first = abs(1 + made(each.shape[-1], MIXED_UNITS))
        mixed = nn.elu((each[..., None] * first).sum(-2) + made(MIXED_UNITS))
        return (mixed * abs(1 + made(MIXED_UNITS))).mean(-1) + made(1)[..., 0]


class QMIX(VDN):
    """VDN, with a learned mixer in place of the sum."""

    def init(self, agents: Agents, key: Array) -> Any:
        features = all_features(agents.layout, jnp.zeros(agents.observation_shape))
        each = jnp.zeros(agents.frame_shape[1])
        return agents.init(key) | {
            "mixer": Mixer().init(jax.random.fold_in(key, 1), each, features)
        }

    def mixed(self, job: Job, weights: Any, each: Array, observation: Array) -> Any:
        return Mixer().apply(weights["mixer"], each, all_features(job.agents.layout, observation))
