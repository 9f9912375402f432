"""The DDPG baseline's actor: a network that routes a slot, in place of the scheduler.

Routing splits by service (P4-j), so one network serves every service in turn.
"""

from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.arrays import joined
from ttosc_jax.core.network import Network

# Bounded logits keep the softmax from saturating, which would end learning.
LOGIT_LIMIT = 4


class Perceptron(nn.Module):
    """Two hidden layers. The last layer starts near zero, as in the DDPG paper."""

    units: int
    outputs: int

    @nn.compact
    def __call__(self, inputs: Array) -> Array:
        for _ in range(2):
            inputs = nn.relu(nn.Dense(self.units)(inputs))
        return nn.Dense(self.outputs, kernel_init=nn.initializers.normal(0.003))(inputs)


def actor_network(units: int, cells: int) -> Perceptron:
    return Perceptron(units, cells * (cells + 1))


def feature_count(cells: int) -> int:
    return 4 * cells + 2


def features(network: Network, deployment: Array, demand: Array) -> Array:
    """[..., J, 4 M + 2] each service's problem: replicas, origins, crowding and task sizes."""
    replicas, tasks = deployment.swapaxes(-1, -2), demand.swapaxes(-1, -2).astype(float)
    crowding = replicas * replicas.sum(-2, keepdims=True) / 5
    sizes = jnp.stack([network.task_mbit, network.task_gcycles], -1)
    sizes /= jnp.maximum(sizes.mean(0, keepdims=True), 1e-12)
    parts = (replicas, origin_shares(tasks), jnp.log1p(tasks), crowding, sizes)
    return joined(parts, tasks.shape[:-1])


def origin_shares(tasks: Array) -> Array:
    return tasks / jnp.maximum(tasks.sum(-1, keepdims=True), 1e-12)


def routing(
    actor: Perceptron, params: dict, link_mbps: Array, seen: Array, noise: Array | float = 0
) -> Array:
    """Features [..., 4 M + 2] -> [..., M, M + 1]: for each origin a softmax over its options."""
    cells = link_mbps.shape[-1]
    logits = LOGIT_LIMIT * jnp.tanh(actor.apply(params, seen))  # type: ignore[arg-type]
    logits = logits.reshape(*seen.shape[:-1], cells, cells + 1) + noise
    linked = jnp.broadcast_to(jnp.eye(cells, dtype=bool), link_mbps.shape) | (link_mbps > 0)
    edge = (seen[..., None, :cells] > 0) & linked
    allowed = jnp.concatenate([edge, jnp.ones_like(edge[..., :1])], -1)
    weights = jnp.where(allowed, jnp.exp(jnp.clip(logits, -30, 30)), 0)
    return weights / weights.sum(-1, keepdims=True)


def route(
    params: dict, network: Network, deployment: Array, demand: Array, noise: Any = 0
) -> Array:
    """[..., J, M, M + 1]."""
    actor = actor_network(len(params["params"]["Dense_0"]["bias"]), network.num_cells)
    return routing(actor, params, network.link_mbps, features(network, deployment, demand), noise)
