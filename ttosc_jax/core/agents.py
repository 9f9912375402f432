"""An agent for each server: a network gives each service a score, and a knapsack chooses."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network
from ttosc_jax.core.observation import Layout
from ttosc_jax.core.q_network import QNetwork
from ttosc_jax.core.storage import Knapsack


@dataclasses.dataclass(frozen=True)
class Agents:
    """Their weights are `weights["params"]`, so a learner may keep others beside them."""

    module: Any  # (rows [M, rows, B, J], network) -> [M, B, J]
    layout: Layout
    frame_shape: tuple[int, int, int]
    selection: str
    # For one observation on a CPU, reading the weights is all the work. One agent's stay cached.
    in_turn: bool = False
    network: Any = dataclasses.field(default=None, compare=False)  # the one that they serve

    def on(self, network: Network) -> "Agents":
        return dataclasses.replace(self, network=network)

    @property
    def observation_shape(self) -> tuple[int, int, int]:
        return self.layout.rows(self.frame_shape[0]), *self.frame_shape[1:]

    @property
    def reads_any_length(self) -> bool:
        return isinstance(self.module, QNetwork) and self.module.encoder == "gru"

    def init(self, key: Array) -> dict[str, Any]:
        rows, cells, services = self.observation_shape
        return dict(self.module.init(key, jnp.zeros((cells, rows, 1, services)), self.network))

    def __call__(self, weights: Any, observation: Array) -> Array:
        """[..., rows, M, J] -> [..., M, J]."""
        rows = observation.reshape(-1, *observation.shape[-3:]).transpose(2, 1, 0, 3)
        if self.in_turn and isinstance(self.module, QNetwork):
            each = jax.tree.map(lambda x: x[:, None], ({"params": weights["params"]}, rows))
            scores = jax.lax.map(lambda pair: self.by_agent(*pair), each)[:, 0]
        else:
            scores = self.by_agent(weights, rows)
        return scores.swapaxes(0, 1).reshape(observation[..., 0, :, :].shape)

    def by_agent(self, weights: Any, rows: Array, *more: Array) -> Array:
        """[M, rows, B, J] -> [M, B, J], where each agent has a batch of its own."""
        return self.module.apply({"params": weights["params"]}, rows, self.network, *more)

    def in_groups(self, weights: Any, observation: Array) -> Array:
        """[B, G, rows, M, J] -> [B, G, M, J], where G that met the same demand share a pass."""
        (batch, members, _, cells, services), first = observation.shape, observation[:, 0]
        if (held := self.layout.split(observation)[1]) is None:
            return self(weights, first)[:, None].repeat(members, 1)
        if not isinstance(self.module, QNetwork):
            return self(weights, observation)
        held = held.reshape(-1, cells, services).swapaxes(0, 1)
        scores = self.by_agent(weights, first.transpose(2, 1, 0, 3), held)
        return scores.swapaxes(0, 1).reshape(batch, members, cells, services)

    def choose(self, knapsack: Knapsack, scores: Array) -> Array:
        """[..., M, J] the deployment for these scores: problem P5."""
        if self.selection == "knapsack":
            return knapsack.best(scores)
        return knapsack.storage.fill(scores / jnp.maximum(knapsack.storage.sizes, 1e-9))


def check_batch(networks: Network, batch: int, *, in_groups: bool = False) -> None:
    """Each entry of a batch needs its own of the `networks`, or each equal run of entries does."""
    count = len(networks.cpu_ghz)
    if batch % count if in_groups else batch != count:
        raise InputError(
            f"Each of {count} environments has its own network, but this batch has {batch} "
            "entries. Use job.at(batch.envs), which names the environment of each."
        )
