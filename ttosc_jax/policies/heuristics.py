"""The paper's simple baselines, and two that anchor the scale: random and all-to-cloud."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.core.network import Network
from ttosc_jax.core.speed import rate_of
from ttosc_jax.core.storage import Storage
from ttosc_jax.core.system import System
from ttosc_jax.policies.interface import Context, Policy, View
from ttosc_jax.support.programs import Brief


class Cloud(Policy):
    def decide(self, view: View) -> Any:
        return np.zeros(view.deployment.shape, bool)


class Present(Policy):
    """Keeps what is deployed at the start."""

    keeps_rules = True  # or not: it shows what is, and is not checked

    def decide(self, view: View) -> Any:
        return view.deployment


class Random(Policy):
    """Services in random order, while they fit."""

    def decide(self, view: View) -> Array:
        return _random(self._context.storage, view)


class Popularity(Policy):
    """The services most requested locally, while they fit; among equals, the smaller."""

    sees = "own cell's last frame"

    def requests(self, view: View) -> Any:
        return view.frames.sum(1)

    def decide(self, view: View) -> Array:
        sizes = self.network.service_gb
        order = np.argsort(np.argsort(-sizes, kind="stable")) / (2 * len(sizes))
        return _by_demand(self._context.storage, 1.0, order, self.requests(view))


class MendedPopularity(Popularity):
    """The yardstick under rules: Popularity, changed until it keeps them."""

    keeps_rules = True

    def decide(self, view: View) -> Any:
        return np.stack([*map(self._context.limits.mended, np.asarray(super().decide(view)))])


class Hysteresis(Popularity):
    """Popularity, where a held service counts more than its requests, and at least 1."""

    def requests(self, view: View) -> Any:
        requests, margin = view.frames.sum(1), self._context.dynamics.hysteresis
        return jnp.where(view.deployment, requests.clip(1) * (1 + margin), requests)


class Greedy(Popularity):
    """Services by local demand x cloud delay / size; each origin's tasks to the fastest node."""

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.router = jax.tree_util.Partial(_greedy_router, context.system)
        self._worth = context.system.cloud_s / np.maximum(self.network.service_gb, 1e-12)

    def decide(self, view: View) -> Array:
        return _by_demand(self._context.storage, self._worth, 0.0, self.requests(view))


@Brief
def _random(storage: Storage, view: View) -> Array:
    keys, shape = jax.random.split(view.key, len(view.frames)), view.deployment.shape[1:]
    return storage.fill(1 + jax.vmap(lambda key: jax.random.uniform(key, shape))(keys))


@Brief
def _by_demand(storage: Storage, worth: Array, tie_break: Array, requests: Array) -> Array:
    return storage.fill(jnp.where(requests > 0, requests * worth + tie_break, 0))


def _greedy_router(system: System, network: Network, deployment: Array, frame: Array) -> Array:
    return jax.vmap(greedy_routing, (None, None, 0))(
        system._replace(network=network), deployment, frame
    )


def greedy_routing(system: System, deployment: Array, demand: Array) -> Array:
    """[J, M, M + 1] for one slot. Origins choose in turn, given the loads already committed."""
    transfer_s, speed = system.shared(deployment)

    def choose(load: Array, origin: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        tasks, travel_s, cloud_s = origin
        edge_s = travel_s + system.task_s(load + tasks[:, None], speed)
        edge_s = jnp.where(deployment.T, edge_s, jnp.inf)
        best = jnp.concatenate([edge_s, cloud_s[:, None]], 1).argmin(1)
        row = jax.nn.one_hot(best, len(deployment) + 1)
        return load + row[:, :-1] * tasks[:, None], row

    origins = (demand, transfer_s.swapaxes(0, 1), system.cloud_s)
    return lax.scan(choose, jnp.zeros_like(rate_of(speed)), origins)[1].swapaxes(0, 1)
