"""Trained agents in use: GRU, then knapsack."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.config import Config
from ttosc_jax.dynamics.downloads import Downloads, with_holdings
from ttosc_jax.dynamics.env import downloads_of
from ttosc_jax.errors import InputError
from ttosc_jax.model.arrays import as_array, is_traced, require
from ttosc_jax.model.network import Network
from ttosc_jax.policies import actor
from ttosc_jax.policies.interface import Policy, View
from ttosc_jax.policies.networks import Agents, partial_values
from ttosc_jax.solvers.scheduler import schedule
from ttosc_jax.solvers.storage import Storage, storage_grid
from ttosc_jax.world import World


class LearnedPolicy:
    """The agents of a run. Each server decides from its own cell's demand alone."""

    def __init__(self, config: Config, network: Network, params: Any, router: Any = None) -> None:
        self.config, self.network = config, network
        self._params = jax.device_put(params)
        self._router = router and jax.tree_util.Partial(actor.route, jax.device_put(router))
        self._storage = storage_grid(network)
        self._deploy = _deployer(Agents.of(config))
        self._downloads = Downloads.of(config, network)

    def deploy(self, last_frame: Any, stored: Any = None) -> Any:
        """[..., K, M, J] task counts -> [..., M, J] bool, within every server's storage.

        Agents trained with downloads also take `stored` [..., M, J]: what each server holds, or
        the share of each image. Without it they choose as if every image were there.
        """
        return self._decide(last_frame, stored, self._downloads)

    def _decide(self, last_frame: Any, stored: Any, downloads: Downloads | None) -> Any:
        frames = self.network.check_frame(last_frame, "last_frame")
        slots = self.config.scenario.slots_per_frame
        if self.config.learner.encoder == "mlp" and frames.shape[-3] != slots:
            raise InputError(
                f"last_frame has {frames.shape[-3]} slots, but the mlp encoder reads {slots}."
            )
        frames, worth = frames.astype(np.float32), None
        if self._downloads:
            stored = self._checked_shares(stored, frames[..., 0, :, :].shape)
            frames = with_holdings(frames, stored)
            worth = (
                downloads.worth(stored)
                if downloads and self.config.algorithm == "marginal"
                else None
            )
        deployment = self._deploy(self._params, self._storage, frames, worth)
        return deployment if is_traced(deployment) else np.array(deployment)

    def _checked_shares(self, stored: Any, shape: tuple[int, ...]) -> Any:
        if stored is None:
            return jnp.ones(shape)
        stored = as_array("stored", stored)
        if stored.shape not in (shape, shape[-2:]):
            raise InputError(f"stored must have shape {list(shape)}, got {list(stored.shape)}.")
        if not is_traced(stored):
            require("stored", stored, (stored >= 0) & (stored <= 1), "a share from 0 to 1")
        return jnp.broadcast_to(stored.astype(np.float32), shape)

    def route(self, deployment: Any, demand: Any) -> Any:
        """[..., M, J] twice -> [..., J, M, M + 1], by ddpg's actor or else by the scheduler."""
        if self._router is None:
            return schedule(self.network, deployment, demand).routing
        network = self.network
        both = (network.check_deployment(deployment), network.check_demand(demand))
        return self._router(network, *jnp.broadcast_arrays(*both))


def as_policy(learned: LearnedPolicy, world: World) -> Policy:
    """The agents look ahead by the pull rate of `world`, which may differ from their training's."""

    def decide(view: View) -> Any:
        stored = view.stored
        if stored is None and np.any(view.deployment):
            stored = view.deployment
        return learned._decide(view.frames, stored, downloads_of(world.env))

    return Policy("own cell's last frame", decide, router=learned._router)


@functools.cache
def _deployer(agents: Agents) -> Any:
    @jax.jit
    def deploy(params: Any, storage: Storage, frames: Array, worth: Array | None) -> Array:
        batch = frames.reshape(-1, *frames.shape[-3:])
        if len(batch) == 1 and jax.default_backend() == "cpu":
            # Reading the weights is all the work here, and one agent's stay in the cache.
            each = jax.tree.map(lambda x: x[:, None], (params, batch.transpose(2, 1, 0, 3)))
            values = jax.lax.map(lambda own: agents.apply(*own), each)[None, :, 0, 0]
        else:
            values = partial_values(agents, params, batch)
        if worth is not None:
            values *= worth.reshape(values.shape)
        return agents.choose(storage, values).reshape(*frames.shape[:-3], *frames.shape[-2:])

    return deploy
