"""A network under a cost model: the terms of equations (4) to (6).

M cells, J services. `deployment` and `demand` are [..., M, J]; `routing` is [..., J, M, M + 1],
from origin to node, with the cloud as the last node.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.cost import MASKED_S, Checked, CostModel
from ttosc_jax.core.network import Network, fields_of
from ttosc_jax.core.objective import mean_over_tasks, per_task
from ttosc_jax.core.paper import PAPER
from ttosc_jax.core.shares import EQUAL, Shares, Split
from ttosc_jax.core.solver import Solver
from ttosc_jax.core.speed import Multicore


def transfer_s(s_per_mbit: Array, mbit: Array) -> Array:
    """A missing link is closed to tasks of any size, also of none."""
    return jnp.minimum(s_per_mbit * jnp.maximum(mbit, 1e-30), MASKED_S)


def with_toll(travel_s: Any, toll_s: Any) -> Any:
    return travel_s if toll_s is None else travel_s + toll_s


class System(NamedTuple):
    """Without `shares`, a server gives each of its k services 1/k of its CPU and incoming links.

    With `charges`, every price and delay here is the objective's, in seconds.
    """

    network: Network
    checked: Checked = PAPER
    charges: Any = None  # energy and money, as `model.charges` weighs them
    split: Split = EQUAL  # what searches, bounds and policies may allocate
    solver: Solver = Solver()

    @property
    def model(self) -> CostModel:
        return self.checked.model

    @property
    def uncharged(self) -> "System":
        """The one whose delays are what tasks wait."""
        return self._replace(charges=None)

    @property
    def unpooled(self) -> "System":
        """With each link divided among a server's services, which compiled programs need."""
        return self._replace(split=dataclasses.replace(self.split, pool=None))

    def with_pool(self, **changes: Any) -> "System":
        pool = dataclasses.replace(self.split.pool, **changes)
        return self._replace(split=dataclasses.replace(self.split, pool=pool))

    @property
    def cloud_s(self) -> Array:
        """[M, J] equation (5): the delay of a task that its origin sends to the cloud."""
        return self.cloud_at((slice(None), None), (None, slice(None)))

    @property
    def cloud_work_s(self) -> Any:
        """[J] the time of a task in the cloud, without its way there."""
        network = self.network
        if network.cloud_ms is None:
            return network.task_gcycles / network.cloud_ghz
        return network.cloud_ms / 1000

    def cloud_at(self, cell: Any, service: Any) -> Array:
        """`cloud_s[cell, service]` without the whole table."""
        network = self.network
        upload_s = network.task_mbit[service] / network.cloud_mbps[cell]
        cloud_s = upload_s + self.cloud_work_s[service]
        if "cloud_latency_ms" in fields_of(network):
            cloud_s = cloud_s + network.cloud_latency_ms[cell] / 1000
        if charges := self.charges:
            cloud_s = (
                cloud_s
                + charges.cloud_task[service]
                + charges.moved_mbit * network.task_mbit[service]
            )
        return cloud_s

    @property
    def has_tolls(self) -> bool:
        return bool(self.charges) or "latency_ms" in fields_of(self.network)

    def toll_at(self, origin: Any, server: Any, service: Any) -> Any:
        """What a task pays on its way to a server, besides the transfer. None if none does.

        No number of services changes it. The indices broadcast.
        """
        if not self.has_tolls:
            return None
        network, toll_s = self.network, 0.0 * (origin + server + service)
        if "latency_ms" in fields_of(network):
            toll_s = toll_s + network.latency_ms[origin, server] / 1000
        if charges := self.charges:
            moved_s = charges.moved_mbit * network.task_mbit[service] * (origin != server)
            toll_s = toll_s + moved_s + charges.gcycle[server] * network.task_gcycles[service]
        return toll_s

    @property
    def toll_s(self) -> Any:
        """[M, M, J] `toll_at` as a table."""
        cells, services = self.network.num_cells, self.network.num_services
        return self.toll_at(*np.indices((cells, cells, services), np.int32, sparse=True))

    def holding_s(self, weights: Any, pulls: Any = None) -> Any:
        """[..., M, J] what each replica adds to a frame whose tasks count by `weights` [..., K, J].

        `pulls` is the share of each image that a slot pays for. None without charges.
        """
        if not self.charges:
            return None
        pulled_gb = self.network.service_gb[None] * (0 if pulls is None else pulls)
        # Every slot pays. In a forecast, the busiest service's weights come nearest to all.
        slots = weights.sum(-2).max(-1)[..., None, None]
        return slots * (self.charges.replica[:, None] + self.charges.pulled_gb * pulled_gb)

    @property
    def s_per_mbit(self) -> Array:
        """[M, M] on a whole link; zero from a server to itself, and infinite without a link."""
        diagonal = jnp.eye(self.network.num_cells, dtype=bool)
        return 1 / jnp.where(diagonal, jnp.inf, abs(self.network.link_mbps))

    @property
    def speed(self) -> Any:
        """[M, J] tasks a second, for a service that has the server to itself."""
        return self.speed_at((slice(None), None), (None, slice(None)))

    def speed_at(self, server: Any, service: Any) -> Any:
        """`speed[server, service]` without the whole table."""
        rate = self.network.cpu_ghz[server] / self.network.task_gcycles[service]
        if not self.checked.has_cores:
            return rate
        return Multicore(rate, self.network.cores[server] + 0 * rate)

    def shared(self, deployment: Array, shares: Shares | None = None) -> tuple[Array, Any]:
        """The prices of the ways [..., J, M, M] and the speeds [..., J, M] that are left."""
        cpu = link = jnp.maximum(deployment.sum(-1), 1)[..., None, :]
        if shares:
            cpu, link = (x.swapaxes(-1, -2) for x in shares.divisors)
        travel_s = transfer_s(
            self.s_per_mbit, (self.network.task_mbit[:, None] * link)[..., None, :]
        )
        if self.has_tolls:
            travel_s += self.toll_s.transpose(2, 0, 1)
        return travel_s, jax.tree.map(lambda x: x.T / cpu, self.speed)

    def node_delay_s(self, deployment: Array, flows: Any, shares: Shares | None = None) -> Array:
        """[..., J, M, M + 1] equations (4) and (5): the delay of each task of `flows`.

        The scheduler overloads no replica. If other flows do, its tasks take the cloud's delay.
        """
        (travel_s, speed), load = self.shared(deployment, shares), flows[..., :-1].sum(-2)
        task_s, cloud_s = self.task_s(load, speed)[..., None, :], self.cloud_s.T[..., None]
        edge_s = jnp.where(task_s < MASKED_S, travel_s + task_s, cloud_s)
        return jnp.concatenate([edge_s, jnp.broadcast_to(cloud_s, edge_s[..., :1].shape)], -1)

    def task_s(self, load: Array, speed: Array) -> Array:
        """The mean time of a task at a replica."""
        return jnp.minimum(per_task(self.model.busy_s(load, speed), load), MASKED_S)

    def origin_delay_s(
        self, deployment: Array, demand: Array, routing: Array, shares: Shares | None = None
    ) -> Array:
        """[..., M, J] equation (6): the expected delay of a task, by origin and service."""
        each_s = self.node_delay_s(deployment, flows_of(routing, demand), shares)
        return (routing * each_s).sum(-1).swapaxes(-1, -2)

    def slot_delay_s(
        self, deployment: Array, demand: Array, routing: Array, shares: Shares | None = None
    ) -> Array:
        """[...] the mean delay of a slot's tasks."""
        return mean_over_tasks(self.origin_delay_s(deployment, demand, routing, shares), demand)


def flows_of(routing: Array, demand: Array) -> Array:
    """[..., J, M, M + 1] tasks from each origin to each node."""
    return routing * demand.swapaxes(-1, -2)[..., None]
