"""Equations (4) to (8): the delay of tasks under any routing.

M cells, J services. `deployment` and `demand` are [..., M, J]; `routing` is [..., J, M, M + 1],
from origin to node, with the cloud as the last node.
"""

import jax.numpy as jnp
from jax import Array

from ttosc_jax.model.network import Network

# Stands in for a missing link. Finite, so that a flow of zero over it costs zero and not NaN.
NO_LINK_S_PER_MBIT = 1e12


def link_s_per_mbit(network: Network) -> Array:
    """[M, M] seconds per Mbit on a whole link; zero from a server to itself."""
    rate = jnp.where(jnp.eye(network.num_cells, dtype=bool), jnp.inf, network.link_mbps)
    return jnp.minimum(1 / rate, NO_LINK_S_PER_MBIT)


def transfer_s(network: Network, deployment: Array) -> Array:
    """[..., J, M, M] the first term of (4). A server splits each link among its services."""
    hosted = deployment.sum(-1).astype(float)
    per_mbit = jnp.einsum("mn,...n->...mn", link_s_per_mbit(network), hosted, precision="highest")
    return jnp.einsum("j,...mn->...jmn", network.task_mbit, per_mbit, precision="highest")


def compute_s_per_task(network: Network, deployment: Array) -> Array:
    """[..., J, M] the second term of (4) for each task of load. Services split the CPU."""
    per_gcycle = deployment.sum(-1).astype(float) / network.cpu_ghz
    return network.task_gcycles[:, None] * per_gcycle[..., None, :]


def cloud_delay_s(network: Network) -> Array:
    """[M, J] equation (5): the delay of a task that its origin sends to the cloud."""
    upload_s = network.task_mbit[None, :] / network.cloud_mbps[:, None]
    return jnp.asarray(upload_s + (network.task_gcycles / network.cloud_ghz)[None, :])


def edge_delay_s(network: Network, deployment: Array, demand: Array, routing: Array) -> Array:
    """[..., J, M, M] equation (4): the delay of a task sent from its origin to a server."""
    load = (routing[..., :-1] * jnp.swapaxes(demand, -1, -2)[..., None]).sum(-2)
    compute_s = compute_s_per_task(network, deployment) * load
    return transfer_s(network, deployment) + compute_s[..., None, :]


def origin_delay_s(network: Network, deployment: Array, demand: Array, routing: Array) -> Array:
    """[..., M, J] equation (6): the expected delay of a task, by origin and service."""
    at_edge = (routing[..., :-1] * edge_delay_s(network, deployment, demand, routing)).sum(-1)
    to_cloud = jnp.swapaxes(routing[..., -1], -1, -2)
    return jnp.swapaxes(at_edge, -1, -2) + to_cloud * cloud_delay_s(network)


def mean_over_tasks(delay_s: Array, demand: Array) -> Array:
    """Equations (7) and (8), whose weights multiply to each task's share. 0 without tasks."""
    return per_task((delay_s * demand).sum((-1, -2)), demand.sum((-1, -2)))


def slot_delay_s(network: Network, deployment: Array, demand: Array, routing: Array) -> Array:
    """[...] the mean delay of a slot's tasks."""
    return mean_over_tasks(origin_delay_s(network, deployment, demand, routing), demand)


def slot_weights(demand: Array) -> Array:
    """[..., K] what one task-second of each slot adds to the frame's mean delay, as in (9)."""
    tasks = demand.sum((-1, -2))
    return per_task(jnp.ones_like(tasks), tasks * (tasks > 0).sum(-1, keepdims=True))


def frame_delay_s(delay_s: Array, demand: Array) -> Array:
    """[..., K] -> [...] the mean of slot delays, leaving out slots without tasks."""
    return per_task(delay_s.sum(-1), (demand.sum((-1, -2)) > 0).sum(-1))


def per_task(total: Array, tasks: Array) -> Array:
    """`total / tasks`, and 0 where there are none."""
    return jnp.where(tasks > 0, total / jnp.where(tasks > 0, tasks, 1), 0)
