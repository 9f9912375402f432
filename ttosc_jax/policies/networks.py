"""The agents' networks: GRU layers over the last frame, then a partial value for each service."""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.config.learner import Learner
from ttosc_jax.policies.gru import GRU, uniform
from ttosc_jax.solvers.placement.storage import Knapsack


class Agents(nn.Module):
    """[M, K, B, J] task counts -> [M, B, J] partial values. Agent m sees row m and nothing else."""

    units: int
    layers: int
    log_inputs: bool
    encoder: str = "gru"
    selection: str = "knapsack"
    holdings: bool = False  # a last row after the slots says which images the server has
    slots: int | None = None  # of a frame, if the encoder reads no other length

    @classmethod
    def of(cls, learner: Learner, holdings: bool, slots: int) -> "Agents":
        sizes = (learner.hidden_units, learner.gru_layers, learner.log_inputs)
        length = slots if learner.encoder == "mlp" else None
        return cls(*sizes, learner.encoder, learner.selection, holdings, length)

    @nn.compact
    def __call__(self, counts: Array) -> Array:
        agents, services = len(counts), counts.shape[-1]
        if self.holdings:
            counts, held = counts[:, :-1], counts[:, -1].astype(np.float32)
        states = _log_of_one_more(counts) if self.log_inputs else counts.astype(np.float32)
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
    def choose(self, knapsack: Knapsack, values: Array) -> Array:
        """[..., M, J] the deployment for these partial values: problem P5."""
        if self.selection == "knapsack":
            return knapsack.best(values)
        return knapsack.storage.fill(values / jnp.maximum(knapsack.storage.sizes, 1e-9))


def _log_of_one_more(counts: Array) -> Array:
    """On a CPU a table is far faster than `log`, and that than `log1p`."""
    if counts.dtype == np.uint8:
        return jnp.asarray(np.log1p(np.arange(256, dtype=np.float32)))[counts.astype(np.int32)]
    return jnp.log(1 + counts.astype(np.float32))


def partial_values(agents: Agents, params: dict, frames: Array) -> Array:
    """[B, K, M, J] -> [B, M, J]."""
    return jnp.swapaxes(agents.apply(params, frames.transpose(2, 1, 0, 3)), 0, 1)  # type: ignore[arg-type]


def q_value(values: Array, deployment: Array) -> Array:
    """Equation (14): the sum of the partial values over the deployed services."""
    return (values * deployment).sum(-1)
