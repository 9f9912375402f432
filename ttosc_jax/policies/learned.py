"""Trained agents in use: GRU, then knapsack."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array

from ttosc_jax.config import Config
from ttosc_jax.model.arrays import is_traced
from ttosc_jax.model.network import Network
from ttosc_jax.policies.interface import Policy
from ttosc_jax.policies.networks import Agents, partial_values
from ttosc_jax.solvers.storage import Storage, storage_grid


class LearnedPolicy:
    """The agents of a run. Each server decides from its own cell's demand alone."""

    def __init__(self, config: Config, network: Network, params: Any) -> None:
        self.config, self.network = config, network
        self._params = jax.device_put(params)
        self._storage = storage_grid(network)
        self._deploy = _deployer(Agents.of(config.learner))

    def deploy(self, last_frame: Any) -> Any:
        """[..., K, M, J] task counts -> [..., M, J] bool, within every server's storage."""
        frames = self.network.check_frame(last_frame, "last_frame")
        deployment = self._deploy(self._params, self._storage, frames.astype(np.float32))
        return deployment if is_traced(deployment) else np.array(deployment)


def as_policy(learned: LearnedPolicy) -> Policy:
    return Policy("own cell's last frame", lambda view: learned.deploy(view.frames))


@functools.cache
def _deployer(agents: Agents) -> Any:
    @jax.jit
    def deploy(params: Any, storage: Storage, frames: Array) -> Array:
        batch = frames.reshape(-1, *frames.shape[-3:])
        if len(batch) == 1 and jax.default_backend() == "cpu":
            # Reading the weights is all the work here, and one agent's stay in the cache.
            each = jax.tree.map(lambda x: x[:, None], (params, batch.transpose(2, 1, 0, 3)))
            values = jax.lax.map(lambda own: agents.apply(*own), each)[None, :, 0, 0]
        else:
            values = partial_values(agents, params, batch)
        return storage.best(values).reshape(*frames.shape[:-3], *frames.shape[-2:])

    return deploy
