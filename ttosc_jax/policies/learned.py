"""Trained agents in use: GRU, then knapsack."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.config import Config
from ttosc_jax.errors import InputError
from ttosc_jax.model.arrays import is_traced
from ttosc_jax.model.network import Network
from ttosc_jax.policies import actor
from ttosc_jax.policies.interface import Policy
from ttosc_jax.policies.networks import Agents, partial_values
from ttosc_jax.solvers.scheduler import schedule
from ttosc_jax.solvers.storage import Storage, storage_grid


class LearnedPolicy:
    """The agents of a run. Each server decides from its own cell's demand alone."""

    def __init__(self, config: Config, network: Network, params: Any, router: Any = None) -> None:
        self.config, self.network = config, network
        self._params = jax.device_put(params)
        self._router = router and jax.tree_util.Partial(actor.route, jax.device_put(router))
        self._storage = storage_grid(network)
        self._deploy = _deployer(Agents.of(config.learner))

    def deploy(self, last_frame: Any) -> Any:
        """[..., K, M, J] task counts -> [..., M, J] bool, within every server's storage."""
        frames = self.network.check_frame(last_frame, "last_frame")
        slots = self.config.scenario.slots_per_frame
        if self.config.learner.encoder == "mlp" and frames.shape[-3] != slots:
            raise InputError(
                f"last_frame has {frames.shape[-3]} slots, but the mlp encoder reads {slots}."
            )
        deployment = self._deploy(self._params, self._storage, frames.astype(np.float32))
        return deployment if is_traced(deployment) else np.array(deployment)

    def route(self, deployment: Any, demand: Any) -> Any:
        """[..., M, J] twice -> [..., J, M, M + 1], by ddpg's actor or else by the scheduler."""
        if self._router is None:
            return schedule(self.network, deployment, demand).routing
        network = self.network
        both = (network.check_deployment(deployment), network.check_demand(demand))
        return self._router(network, *jnp.broadcast_arrays(*both))


def as_policy(learned: LearnedPolicy) -> Policy:
    sees = "own cell's last frame"
    return Policy(sees, lambda view: learned.deploy(view.frames), router=learned._router)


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
        return agents.choose(storage, values).reshape(*frames.shape[:-3], *frames.shape[-2:])

    return deploy
