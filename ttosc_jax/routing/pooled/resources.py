"""What a request uses on its way, and what that costs at given prices.

A way is an origin, a node and a service. Node M is the cloud. The R resources are the CPUs (of
sites, or of fenced replicas), the cloud, each site's uplink to it, and the links. A resource's load
is its utilisation, so 1 is full.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ttosc_jax.core.system import System
from ttosc_jax.model.pool import Pool
from ttosc_jax.routing.flows import Flows

# A way that is too long for a service's target counts as slower, by so many times that target.
LATE_TOLL = 5


class Rows(NamedTuple):
    """Each origin and service with demand, in each of several problems."""

    problem: np.ndarray
    origin: np.ndarray
    service: np.ndarray
    tasks: np.ndarray  # [rows, S]

    @classmethod
    def of(cls, demand: np.ndarray) -> "Rows":
        """From [B, S, M, J]."""
        problem, origin, service = np.nonzero(demand.any(1))
        return cls(problem, origin, service, demand[problem, :, origin, service].astype(float))

    def take(self, index: Any) -> "Rows":
        return Rows(*(x[index] for x in self))


class Resources:
    """Replicas that are fenced have the `cpu_share` [B, M, J] in each of the problems."""

    def __init__(self, system: System, cpu_share: Any = None, pool: Pool | None = None) -> None:
        self.system, self.pool, network = system, pool or system.split.pool, system.network
        self.cells, self.services = cells, services = network.num_cells, network.num_services
        self.cpu_share = None if self.pool.shares_cores else cpu_share
        self.cloud = cells * (1 if self.cpu_share is None else services)  # after the CPUs
        self.cores = np.ones(cells) if network.cores is None else np.asarray(network.cores, float)
        self._mbps = np.c_[np.abs(network.link_mbps), network.cloud_mbps].astype(float)
        np.fill_diagonal(self._mbps, np.inf)
        self.paths = self._paths()
        self.count = self.paths.shape[1]

    def _paths(self) -> sparse.csr_array:
        """[M * (M + 1), R] what a megabit in a slot adds to the loads, by origin and node."""
        cells, slot_s = self.cells, self.pool.slot_s
        if self.pool.hops is None:
            pair = np.flatnonzero(np.nan_to_num(self._mbps[:, :-1], posinf=0))
            link, mbps = np.arange(len(pair)), self._mbps[:, :-1].ravel()[pair]
        else:
            (pair, link), mbps = self.pool.hops[0].nonzero(), self.pool.hops[1]
        site, mbps = np.arange(cells), np.r_[self._mbps[:, -1], mbps]
        way = np.r_[site * (cells + 1) + cells, pair + pair // cells]
        link, shape = np.r_[site, cells + link], (cells * (cells + 1), self.cloud + 1 + len(mbps))
        return sparse.csr_array((1 / (slot_s * mbps[link]), (way, self.cloud + 1 + link)), shape)

    def servers(self, problem: np.ndarray, resource: np.ndarray) -> np.ndarray:
        """Of each queue. Less than a core is one slow core. The cloud has no queue, and 0."""
        cpu = np.minimum(resource, self.cloud - 1)
        site, service = (cpu, 0) if self.cpu_share is None else np.divmod(cpu, self.services)
        cores = np.maximum(self.cores[site] * self._part(problem, site, service), 1)
        return np.where(resource < self.cloud, cores, resource > self.cloud)

    def _part(self, problem: Any, site: Any, service: Any) -> Any:
        return 1.0 if self.cpu_share is None else self.cpu_share[problem, site, service].clip(1e-9)

    def _whole_s(self, problem: Any, site: Any, service: Any) -> Any:
        """A request's work, over all the cores that it may use."""
        network = self.system.network
        speed = network.cpu_ghz[site] * self._part(problem, site, service)
        return network.task_gcycles[service] / speed

    @property
    def _of_cloud(self) -> float:
        """What a request in a slot adds to its load."""
        capacity = self.pool.cloud_capacity
        return 0.0 if capacity is None else 1 / (self.pool.slot_s * max(capacity, 1e-3))

    def idle_s(self, problem: Any, origin: Any, node: Any, service: Any) -> tuple[Any, Any]:
        """The way there, which is infinite without a link, and the work. Indices broadcast."""
        network, site = self.system.network, np.minimum(node, self.cells - 1)
        mbps, remote = self._mbps[origin, node], node == self.cells
        way_s = np.where(mbps > 0, network.task_mbit[service] / mbps.clip(1e-30), np.inf)
        lag_ms = np.broadcast_to(network.latency_ms, (self.cells,) * 2)[origin, site]
        lag_ms = np.where(
            remote, np.broadcast_to(network.cloud_latency_ms, self.cells)[origin], lag_ms
        )
        cores = np.maximum(self.cores[site] * self._part(problem, site, service), 1)
        work_s = self._whole_s(problem, site, service) * cores
        return way_s + lag_ms / 1000, np.where(remote, self.system.cloud_work_s[service], work_s)

    def charged_s(self, origin: Any, node: Any, service: Any) -> Any:
        """Weighted energy and money."""
        if not (charges := self.system.charges):
            return 0.0
        network, site = self.system.network, np.minimum(node, self.cells - 1)
        at_edge_s = charges.gcycle[site] * network.task_gcycles[service]
        run_s = np.where(node == site, at_edge_s, charges.cloud_task[service])
        return run_s + charges.moved_mbit * network.task_mbit[service] * (origin != node)

    def late_s(self, idle_s: Any, service: Any) -> Any:
        """The toll, by how much a way raises the chance that a request is late on an idle site."""
        if self.pool.targets_s is None:
            return 0.0
        network, target_s = self.system.network, np.array(self.pool.targets_s)[service]
        target_s = np.where(target_s < np.inf, target_s, 0)
        work_s = network.task_gcycles[service] * (self.cores / network.cpu_ghz).min()
        in_time = np.expm1(-(target_s - (idle_s - work_s).clip(0)).clip(0) / work_s)
        toll_s = (
            LATE_TOLL
            * target_s
            * (np.array(self.pool.urgency)[service] if self.pool.urgency else 1)
        )
        return toll_s * (1 - in_time / np.expm1(-target_s / work_s - 1e-30))

    def cost_s(self, problem: Any, origin: Any, node: Any, service: Any) -> Any:
        """All that a request adds to the objective, if nothing else is under way."""
        idle_s = np.add(*self.idle_s(problem, origin, node, service))
        return idle_s + self.charged_s(origin, node, service) + self.late_s(idle_s, service)

    def uses(self, problem: Any, origin: Any, node: Any, service: Any) -> tuple[Any, Any, Any]:
        """Lists of way, resource, and what one request in a slot adds to that one's load."""
        hops = self.paths[origin * (self.cells + 1) + node].tocoo()
        site, remote = np.minimum(node, self.cells - 1), node == self.cells
        cpu = site if self.cpu_share is None else site * self.services + service
        work = self._whole_s(problem, site, service) / self.pool.slot_s
        mbit = self.system.network.task_mbit[service[hops.row]]
        return (
            np.r_[np.arange(len(node)), hops.row],
            np.r_[np.where(remote, self.cloud, cpu), hops.col].astype(np.int64),
            np.r_[np.where(remote, self._of_cloud, work), hops.data * mbit],
        )

    def loads(self, flows: Flows, slots: int) -> np.ndarray:
        """[slots, R]. Each slot is a problem."""
        way, resource, use = self.uses(flows.slot, flows.origin, flows.node, flows.service)
        at = flows.slot[way] * self.count + resource
        return np.bincount(at, use * flows.tasks[way], slots * self.count).reshape(slots, -1)

    def capacities(self, tasks: np.ndarray) -> np.ndarray:
        """[B, R] about how many requests fill each in a slot, in the mix of `tasks` [B, J]."""
        network, mix = self.system.network, tasks / tasks.sum(1, keepdims=True).clip(1e-30)
        cpus = self.pool.slot_s * np.repeat(network.cpu_ghz, self.cloud // self.cells)
        per_mbit = self.paths.max(0).toarray().ravel()[self.cloud + 1 :]
        links = np.outer(mix @ network.task_mbit, per_mbit)
        each = (
            np.outer(mix @ network.task_gcycles, 1 / cpus),
            0 * mix[:, :1] + self._of_cloud,
            links,
        )
        return 1 / np.concatenate(each, 1).clip(1e-9)

    def priced(self, rows: Rows, prices: np.ndarray) -> np.ndarray:
        """[rows, M + 1] what each row's loads cost at each node, at the `prices` [B, S, R]."""
        (problems, slots, _), cells, site = prices.shape, self.cells, np.arange(self.cells)
        by_way = (self.paths @ prices.reshape(problems * slots, -1).T).reshape(
            cells, cells + 1, problems, slots
        )
        problem, origin, service, tasks = rows
        found = np.einsum("rns,rs->rn", by_way[origin, :, problem], tasks)
        found *= self.system.network.task_mbit[service, None]
        if self.cpu_share is None:
            at_cpus = prices[problem, :, :cells]
        else:
            at_cpus = prices[..., : self.cloud].reshape(problems, slots, cells, -1)
            at_cpus = at_cpus[problem, :, :, service]
        work = self._whole_s(problem[:, None], site, service[:, None]) / self.pool.slot_s
        found[:, :-1] += work * np.einsum("rsn,rs->rn", at_cpus, tasks)
        found[:, -1] += self._of_cloud * (prices[problem, :, self.cloud] * tasks).sum(1)
        return found

    def named(self, resource: int) -> tuple[str, int | None, int | None]:
        """Its kind, and the site at which it is or begins, and the one at which it ends."""
        if resource < self.cloud:
            return "site", resource * self.cells // self.cloud, None
        if resource == self.cloud:
            return "cloud", None, None
        # Of a link among routers, the shortest way that takes it.
        ways = self.paths[:, [resource]].nonzero()[0]
        origin, node = divmod(int(ways[np.diff(self.paths.indptr)[ways].argmin()]), self.cells + 1)
        return ("uplink", origin, None) if node == self.cells else ("link", origin, node)
