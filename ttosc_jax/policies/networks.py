"""The agents' networks: GRU layers over the last frame, then a partial value for each service."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.config import Config
from ttosc_jax.policies.gru import GRU, uniform
from ttosc_jax.solvers.storage import Storage


class Agents(nn.Module):
    """[M, K, B, J] task counts -> [M, B, J] partial values. Agent m sees row m and nothing else."""

    units: int
    layers: int
    log_inputs: bool
    encoder: str = "gru"
    selection: str = "knapsack"
    holdings: bool = False  # a last row after the slots says which images the server has

    @classmethod
    def of(cls, config: Config) -> "Agents":
        learner, holdings = config.learner, config.dynamics.pull_mbps is not None
        sizes = (learner.hidden_units, learner.gru_layers)
        return cls(*sizes, learner.log_inputs, learner.encoder, learner.selection, holdings)

    @nn.compact
    def __call__(self, counts: Array) -> Array:
        agents, services = len(counts), counts.shape[-1]
        if self.holdings:
            counts, held = counts[:, :-1], counts[:, -1].astype(float)
        states = jnp.log1p(counts.astype(float)) if self.log_inputs else counts.astype(float)
        if self.encoder == "gru":
            for layer in range(self.layers):
                states, last = GRU(self.units, name=f"gru_{layer}")(states)
        else:
            last = states.swapaxes(1, 2).reshape(agents, counts.shape[2], -1)
            for layer in range(self.layers):
                last = nn.relu(self._dense(f"dense_{layer}", last, self.units))
        if self.holdings:
            last = jnp.concatenate([last, held], -1)
        return self._dense("output", last, services)

    @nn.nowrap
    def _dense(self, name: str, inputs: Array, width: int) -> Array:
        agents, _, features = inputs.shape
        kernel = self.param(f"{name}_kernel", uniform(features), (agents, features, width))
        return inputs @ kernel + self.param(f"{name}_bias", uniform(features), (agents, 1, width))

    @nn.nowrap
    def choose(self, storage: Storage, values: Array) -> Array:
        """[..., M, J] the deployment for these partial values: problem P5."""
        if self.selection == "knapsack":
            return storage.best(values)
        return storage.fill(
            values / jnp.broadcast_to(jnp.maximum(storage.sizes, 1e-9), values.shape)
        )


def weight_shapes(agents: Agents, cells: int, slots: int, services: int) -> Any:
    counts = jax.ShapeDtypeStruct((cells, slots + agents.holdings, 1, services), jnp.float32)
    return jax.eval_shape(lambda x: agents.init(jax.random.key(0), x), counts)


def partial_values(agents: Agents, params: dict, frames: Array) -> Array:
    """[B, K, M, J] -> [B, M, J]."""
    return jnp.swapaxes(agents.apply(params, frames.transpose(2, 1, 0, 3)), 0, 1)  # type: ignore[arg-type]


def q_value(values: Array, deployment: Array) -> Array:
    """Equation (14): the sum of the partial values over the deployed services."""
    return (values * deployment).sum(-1)
