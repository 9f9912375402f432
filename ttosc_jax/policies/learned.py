"""Trained agents in use: GRU, then knapsack."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.env.downloads import Downloads, with_holdings
from ttosc_jax.model.arrays import is_traced
from ttosc_jax.policies.interface import Context, Policy, View
from ttosc_jax.policies.networks import Agents, partial_values
from ttosc_jax.solvers.placement.storage import Knapsack
from ttosc_jax.solvers.routing.scheduler import schedule
from ttosc_jax.support.errors import InputError


class LearnedPolicy(Policy):
    """The agents of a run. Each server decides from its own cell's demand alone."""

    sees = "own cell's last frame"
    config: Any  # the run's, for users

    def __init__(
        self,
        context: Context,
        agents: Agents,
        params: Any,
        router: Any,
        downloads: Downloads | None,
    ) -> None:
        """With `downloads`, a service's value is cut by its wait."""
        super().__init__(context)
        self._agents, self._downloads = agents, downloads
        self._params, self.router = jax.device_put((params, router))
        self._knapsack = jax.device_put(Knapsack.of(self.network))

    def decide(self, view: View) -> Any:
        return self.deploy(view.frames, view.images() if self._agents.holdings else None)

    def deploy(self, last_frame: Any, stored: Any = None) -> Any:
        """[..., K, M, J] task counts -> [..., M, J] bool, within every server's storage.

        Agents trained with downloads also take `stored` [..., M, J]: what each server holds, or
        the share of each image. Without it they choose as if every image were there.
        """
        frames, worth = self.network.check_frame(last_frame, "last_frame").astype(np.float32), None
        if (slots := self._agents.slots) not in (None, given := frames.shape[-3]):
            raise InputError(f"last_frame has {given} slots, but the mlp encoder reads {slots}.")
        if self._agents.holdings:
            shape = frames[..., 0, :, :].shape
            stored = 1.0 if stored is None else self.network.check_shares(stored, shape)
            stored = jnp.broadcast_to(stored, shape)
            frames = with_holdings(frames, stored)
            worth = self._downloads and self._downloads.worth(stored)
        deployment = _deployer(self._agents)(self._params, self._knapsack, frames, worth)
        return deployment if is_traced(deployment) else np.array(deployment)

    def route(self, deployment: Any, demand: Any) -> Any:
        """[..., M, J] twice -> [..., J, M, M + 1], by ddpg's actor or else by the scheduler."""
        network = self.network
        if self.router is None:
            return schedule(network, deployment, demand, model=self._context.system.model).routing
        both = (network.check_deployment(deployment), network.check_demand(demand))
        return self.router(network, *jnp.broadcast_arrays(*both))


@functools.cache
def _deployer(agents: Agents) -> Any:
    @jax.jit
    def deploy(params: Any, knapsack: Knapsack, frames: Array, worth: Array | None) -> Array:
        batch = frames.reshape(-1, *frames.shape[-3:])
        if len(batch) == 1 and jax.default_backend() == "cpu":
            # Reading the weights is all the work here, and one agent's stay in the cache.
            each = jax.tree.map(lambda x: x[:, None], (params, batch.transpose(2, 1, 0, 3)))
            values = jax.lax.map(lambda own: agents.apply(*own), each)[None, :, 0, 0]
        else:
            values = partial_values(agents, params, batch)
        if worth is not None:
            values *= worth.reshape(values.shape)
        return agents.choose(knapsack, values).reshape(*frames.shape[:-3], *frames.shape[-2:])

    return deploy
