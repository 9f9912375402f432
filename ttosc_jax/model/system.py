"""A network under a cost model: the terms of equations (4) to (6).

M cells, J services. `deployment` and `demand` are [..., M, J]; `routing` is [..., J, M, M + 1],
from origin to node, with the cloud as the last node.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ttosc_jax.model.checked import PAPER, Checked, checked
from ttosc_jax.model.cost import CostModel
from ttosc_jax.model.network import Network
from ttosc_jax.model.objective import mean_over_tasks, per_task
from ttosc_jax.support.errors import check_type

# The delay of a way that is closed. Finite, so that a flow of zero over it costs zero and not NaN.
MASKED_S = 1e15


def transfer_s(s_per_mbit: Array, mbit: Array) -> Array:
    """A missing link is closed to tasks of any size, also of none."""
    return jnp.minimum(s_per_mbit * jnp.maximum(mbit, 1e-30), MASKED_S)


class System(NamedTuple):
    """A server that hosts k services gives each 1/k of its CPU and of each incoming link."""

    network: Network
    checked: Checked = PAPER

    @classmethod
    def of(cls, network: Network, model: CostModel | None) -> "System":
        check_type("network", network, Network)
        return cls(network, checked(model, network))

    @property
    def model(self) -> CostModel:
        return self.checked.model

    @property
    def cloud_s(self) -> Array:
        """[M, J] equation (5): the delay of a task that its origin sends to the cloud."""
        return self.cloud_at((slice(None), None), (None, slice(None)))

    def cloud_at(self, cell: Any, service: Any) -> Array:
        """`cloud_s[cell, service]` without the whole table."""
        network = self.network
        upload_s = network.task_mbit[service] / network.cloud_mbps[cell]
        return upload_s + network.task_gcycles[service] / network.cloud_ghz

    @property
    def s_per_mbit(self) -> Array:
        """[M, M] on a whole link; zero from a server to itself, and infinite without a link."""
        own = jnp.eye(self.network.num_cells, dtype=bool)
        return 1 / jnp.where(own, jnp.inf, abs(self.network.link_mbps))

    @property
    def speed(self) -> Array:
        """[M, J] tasks a second, for a service that has the server to itself."""
        return self.network.cpu_ghz[:, None] / self.network.task_gcycles[None]

    def shared(self, deployment: Array) -> tuple[Array, Array]:
        """The transfer times [..., J, M, M] and the speeds [..., J, M] that `deployment` leaves."""
        hosted = jnp.maximum(deployment.sum(-1), 1)[..., None, :]
        mbit = (self.network.task_mbit[:, None] * hosted)[..., None, :]
        return transfer_s(self.s_per_mbit, mbit), self.speed.T / hosted

    def node_delay_s(self, deployment: Array, flows: Any) -> Array:
        """[..., J, M, M + 1] equations (4) and (5): the delay of each task of `flows`.

        The scheduler overloads no replica. If other flows do, its tasks take the cloud's delay.
        """
        (travel_s, speed), load = self.shared(deployment), flows[..., :-1].sum(-2)
        task_s, cloud_s = self.task_s(load, speed)[..., None, :], self.cloud_s.T[..., None]
        edge_s = jnp.where(task_s < MASKED_S, travel_s + task_s, cloud_s)
        return jnp.concatenate([edge_s, jnp.broadcast_to(cloud_s, edge_s[..., :1].shape)], -1)

    def task_s(self, load: Array, speed: Array) -> Array:
        """The mean time of a task at a replica."""
        return jnp.minimum(per_task(self.model.busy_s(load, speed), load), MASKED_S)

    def origin_delay_s(self, deployment: Array, demand: Array, routing: Array) -> Array:
        """[..., M, J] equation (6): the expected delay of a task, by origin and service."""
        each_s = self.node_delay_s(deployment, flows_of(routing, demand))
        return (routing * each_s).sum(-1).swapaxes(-1, -2)

    def slot_delay_s(self, deployment: Array, demand: Array, routing: Array) -> Array:
        """[...] the mean delay of a slot's tasks."""
        return mean_over_tasks(self.origin_delay_s(deployment, demand, routing), demand)


def flows_of(routing: Array, demand: Array) -> Array:
    """[..., J, M, M + 1] tasks from each origin to each node."""
    return routing * demand.swapaxes(-1, -2)[..., None]
