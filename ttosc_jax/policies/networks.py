"""The agents' networks: GRU layers over the last frame, then a partial value for each service."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.config import Learner
from ttosc_jax.policies.gru import GRU, uniform


class Agents(nn.Module):
    """[M, K, B, J] task counts -> [M, B, J] partial values. Agent m sees row m and nothing else."""

    units: int
    layers: int
    log_inputs: bool

    @classmethod
    def of(cls, learner: Learner) -> "Agents":
        return cls(learner.hidden_units, learner.gru_layers, learner.log_inputs)

    @nn.compact
    def __call__(self, counts: Array) -> Array:
        agents, services = len(counts), counts.shape[-1]
        states = jnp.log1p(counts.astype(float)) if self.log_inputs else counts.astype(float)
        for layer in range(self.layers):
            states, last = GRU(self.units, name=f"gru_{layer}")(states)
        kernel = self.param("output_kernel", uniform(self.units), (agents, self.units, services))
        return last @ kernel + self.param("output_bias", uniform(self.units), (agents, 1, services))


def weight_shapes(agents: Agents, cells: int, services: int) -> Any:
    counts = jax.ShapeDtypeStruct((cells, 1, 1, services), jnp.float32)
    return jax.eval_shape(lambda x: agents.init(jax.random.key(0), x), counts)


def partial_values(agents: Agents, params: dict, frames: Array) -> Array:
    """[B, K, M, J] -> [B, M, J]."""
    return jnp.swapaxes(agents.apply(params, frames.transpose(2, 1, 0, 3)), 0, 1)  # type: ignore[arg-type]


def q_value(values: Array, deployment: Array) -> Array:
    """Equation (14): the sum of the partial values over the deployed services."""
    return (values * deployment).sum(-1)
