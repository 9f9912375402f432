"""The paper's simple baselines, and two that anchor the scale: random and all-to-cloud."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.model.delay import cloud_delay_s, compute_s_per_task, transfer_s
from ttosc_jax.model.network import Network
from ttosc_jax.policies.interface import Policy, View
from ttosc_jax.solvers.storage import FINE_UNITS, Storage, storage_grid


def cloud(_: Network) -> Policy:
    return Policy("nothing", lambda view: np.zeros_like(view.deployment))


def random(network: Network) -> Policy:
    return Policy("nothing", functools.partial(_random, storage_grid(network, FINE_UNITS)))


def popularity(network: Network) -> Policy:
    """The services most requested in the own cell, while they fit; among equals, the smaller."""
    order = np.argsort(np.argsort(-network.service_gb, kind="stable")) / (2 * network.num_services)
    storage = storage_grid(network, FINE_UNITS)
    return Policy("own cell's last frame", functools.partial(_by_demand, storage, 1.0, order))


def hysteresis(network: Network, margin: float) -> Policy:
    """Popularity, where a held service counts `1 + margin` times its requests, and at least 1."""
    plain = popularity(network)

    def decide(view: View) -> Array:
        held = np.asarray(view.deployment)[:, None]
        requests = np.asarray(view.frames).sum(1, keepdims=True)
        weighted = np.where(held, np.maximum(requests, 1) * (1 + margin), requests)
        return plain.decide(view._replace(frames=weighted.astype(np.float32)))

    return Policy("own cell's last frame", decide)


def greedy(network: Network) -> Policy:
    """Services by local demand x cloud delay / size; each origin's tasks to the fastest node."""
    worth = cloud_delay_s(network) / np.maximum(network.service_gb, 1e-12)
    decide = functools.partial(_by_demand, storage_grid(network, FINE_UNITS), worth, 0.0)
    return Policy("own cell's last frame", decide, router=jax.tree_util.Partial(greedy_routing))


@jax.jit
def _random(storage: Storage, view: View) -> Array:
    return jax.vmap(storage.random)(jax.random.split(view.key, len(view.frames)))


@jax.jit
def _by_demand(storage: Storage, worth: Array, tie_break: Array, view: View) -> Array:
    requests = view.frames.sum(1)
    return storage.fill(jnp.where(requests > 0, requests * worth + tie_break, 0))


def greedy_routing(network: Network, deployment: Array, demand: Array) -> Array:
    """[J, M, M + 1] for one slot. Origins choose in turn, given the loads already committed."""
    per_task_s = compute_s_per_task(network, deployment)

    def choose(load: Array, origin: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        tasks, travel_s, cloud_s = origin
        edge_s = jnp.where(deployment.T, travel_s + per_task_s * (load + tasks[:, None]), jnp.inf)
        best = jnp.concatenate([edge_s, cloud_s[:, None]], 1).argmin(1)
        row = jax.nn.one_hot(best, network.num_cells + 1)
        return load + row[:, :-1] * tasks[:, None], row

    origins = (demand, transfer_s(network, deployment).swapaxes(0, 1), cloud_delay_s(network))
    return lax.scan(choose, jnp.zeros_like(per_task_s), origins)[1].swapaxes(0, 1)
