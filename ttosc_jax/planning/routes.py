"""The routing that goes with a plan, as rows with names."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ttosc_jax.model.delay import cloud_delay_s
from ttosc_jax.model.network import Network
from ttosc_jax.policies.interface import Policy
from ttosc_jax.solvers.scheduler import route
from ttosc_jax.world import World

# Smaller shares are the solver's dust, and go to the origin's other destinations.
LEAST_SHARE = 1e-3


def next_routes(
    world: World, policy: Policy, deployment: Any, frames: np.ndarray
) -> list[dict[str, Any]]:
    """How the last frame's tasks would go under `deployment`. `frames` repeats that frame."""
    network, frame = world.network, frames[0]
    routing: Any
    if policy.router:
        routing = jax.vmap(policy.router, (None, None, 0))(network, deployment, frame)
    else:
        held = np.broadcast_to(deployment, frames[:, :1].shape)
        routing = route(network, held, frames, *dataclasses.astuple(world.config.solver)).routing
    routing = np.asarray(routing).reshape(-1, *routing.shape[-3:])[: len(frame)]
    tasks = frame.mean(0, dtype=float).T  # [J, M]
    flows = np.einsum("kjmn,kmj->jmn", routing, frame).astype(float) / len(frame)
    shares = np.where(flows >= LEAST_SHARE * flows.max(-1, keepdims=True), flows, 0)
    # An origin that had no task still needs a rule.
    service, origin = np.nonzero(tasks == 0)
    shares[service, origin, _cheapest(network, deployment, flows)[service, origin]] = 1
    shares /= shares.sum(-1, keepdims=True)
    nodes = (*world.cells, None)
    return [
        {
            "site": world.cells[m],
            "service": world.services[j],
            "to": nodes[n],
            "share": round(shares[j, m, n].item(), 6),
            "tasks_per_slot": round((shares[j, m, n] * tasks[j, m]).item(), 6),
        }
        for m, j, n in np.argwhere(shares.swapaxes(0, 1))
    ]


def _cheapest(network: Network, deployment: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """[J, M] the node at which one more task adds the least delay."""
    hosted, load = deployment.sum(1), flows[..., :-1].sum(1)
    rates = np.where(np.eye(len(hosted), dtype=bool), np.inf, np.maximum(network.link_mbps, 1e-30))
    travel_s = np.maximum(network.task_mbit, 1e-9)[:, None, None] * hosted / rates
    added_s = network.task_gcycles[:, None] * hosted / network.cpu_ghz * (2 * load + 1)
    edge_s = np.where(deployment.T[:, None], travel_s + added_s[:, None], np.inf)
    cloud_s = np.asarray(cloud_delay_s(network)).T
    return np.concatenate([edge_s, cloud_s[..., None]], -1).argmin(-1)
