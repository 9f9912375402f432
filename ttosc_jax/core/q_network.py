"""The agents' networks. Each maps what its agent observes to a partial value for each service.

All take [M, rows, B, J] and give [M, B, J]. Agent m has weights of its own, and sees only [m].
"""

import flax.linen as nn
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.gru import GRU, uniform
from ttosc_jax.core.network import Network
from ttosc_jax.core.observation import Layout

# The clock goes in as so many sines and cosines, which can tell twelve parts of a day apart.
HARMONICS = 6


class QNetwork(nn.Module):
    """GRU or dense layers over the counts, and a linear layer over all that the agent knows."""

    units: int
    layers: int
    log_inputs: bool
    encoder: str
    layout: Layout

    @nn.compact
    def __call__(self, rows: Array, network: Network, held: Array | None = None) -> Array:
        """With `held` [M, G x B, J], each observation stands for G that differ only in that."""
        (agents, _, batch, services) = rows.shape
        (counts, stored, clock) = self.layout.split(rows, 1)
        states = _log_of_one_more(counts) if self.log_inputs else counts.astype(np.float32)
        if self.encoder == "gru":
            for layer in range(self.layers):
                states, last = GRU(self.units, name=f"gru_{layer}")(states)
        else:
            last = states.swapaxes(1, 2).reshape(agents, batch, -1)
            for layer in range(self.layers):
                last = nn.relu(self._dense(f"dense_{layer}", last, self.units))
        if clock is not None:
            last = jnp.concatenate([last, waves(clock[..., 0])], -1)
        if stored is None:
            return self._dense("output", last, services)
        held = (stored if held is None else held).astype(np.float32)
        last = last.repeat(held.shape[1] // batch, 1)
        values = self._dense("output", jnp.concatenate([last, held], -1), services)
        # What an image in place is worth depends on the time of day.
        return values if clock is None else values + held * self._dense("held", last, services)

    @nn.nowrap
    def _dense(self, name: str, inputs: Array, width: int) -> Array:
        agents, _, features = inputs.shape
        kernel = self.param(f"{name}_kernel", uniform(features), (agents, features, width))
        return inputs @ kernel + self.param(f"{name}_bias", uniform(features), (agents, 1, width))


def waves(time_of_day: Array) -> Array:
    """[...] -> [..., 2 x HARMONICS]."""
    angles = 2 * np.pi * jnp.stack([n * time_of_day for n in range(1, HARMONICS + 1)], -1)
    return jnp.concatenate([jnp.sin(angles), jnp.cos(angles)], -1)


def _log_of_one_more(counts: Array) -> Array:
    """On a CPU a table is far faster than `log`, and that than `log1p`."""
    if counts.dtype == np.uint8:
        return jnp.asarray(np.log1p(np.arange(256, dtype=np.float32)))[counts.astype(np.int32)]
    return jnp.log(1 + counts.astype(np.float32))


def q_value(values: Array, deployment: Array) -> Array:
    """Equation (14): the sum of the partial values over the deployed services."""
    return (values * deployment).sum(-1)
