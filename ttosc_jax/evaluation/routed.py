"""Slots as they were routed, and the delay of each of their flows."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ttosc_jax.core.p4j import Schedule
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.system import MASKED_S, System, with_toll
from ttosc_jax.routing.flows import Flows, added_up
from ttosc_jax.routing.pooled.delays import delays_of, resources_of
from ttosc_jax.routing.pooled.resources import Resources
from ttosc_jax.support.programs import Program

task_s = Program(System.task_s)


class Routed(NamedTuple):
    """Whole frames, one after the other, with S slots in all."""

    system: System
    serving: np.ndarray  # [S, M, J]
    demand: np.ndarray  # [S, M, J]
    best: Schedule  # the scheduler's
    played: Schedule  # the policy's router's, if it has one
    shares: Shares | None = None  # [S, M, J]

    @classmethod
    def by(cls, flows: Flows, system: System, held: Any, demand: Any, shares: Any) -> "Routed":
        """Under any rule that gave those `flows`, over one deployment `held` [M, J]."""
        serving, shares = jax.tree.map(lambda x: np.broadcast_to(x, demand.shape), (held, shares))
        given = Schedule(flows, *[None] * 4)  # type: ignore[arg-type]
        return cls(system, serving, demand, given, given, shares)

    @property
    def flows(self) -> Flows:
        return Flows.of(self.played.routing, self.demand)

    @property
    def divisors(self) -> tuple[np.ndarray, np.ndarray]:
        """[S, M, J] of each replica's CPU and links."""
        if self.shares:
            return self.shares.divisors
        hosted = np.maximum(self.serving.sum(-1, keepdims=True), 1).astype(np.float32)
        return (each := np.broadcast_to(hosted, self.serving.shape)), each

    def replicas(self, flows: Flows) -> tuple[np.ndarray, Any]:
        """[S, M, J] loads and speeds."""
        edge = flows.where(flows.node < self.demand.shape[1])
        load = added_up(edge.tasks, (edge.slot, edge.node, edge.service), self.demand.shape)
        speed = jax.device_get(self.system.speed) / self.divisors[0]
        return jax.tree.map(lambda x: x.astype(np.float32), (load, speed))

    @property
    def resources(self) -> Resources:
        """Of a pooled system."""
        return resources_of(self.system, self.serving, self.shares)

    def delay_s(self, flows: Flows) -> np.ndarray:
        """What a task of each flow waits, as `System.node_delay_s` has it without charges."""
        return np.add(*self.delay_parts_s(flows))

    def delay_parts_s(self, flows: Flows) -> tuple[np.ndarray, np.ndarray]:
        """The way there, or all of the cloud's delay; and the time at the replica."""
        if self.system.split.pool:
            return delays_of(self.resources, flows, len(self.demand))[:2]
        system, (slot, service, origin, node, _) = self.system.uncharged, flows
        network = system.network
        at = (slot, server := np.minimum(node, network.num_cells - 1), service)
        busy_s = np.asarray(task_s(system, *self.replicas(flows)))[at]
        rate = np.where(origin == server, np.inf, np.asarray(network.link_mbps)[origin, server])
        mbit = network.task_mbit[service] * self.divisors[1][at]
        way_s = np.where(rate > 0, mbit / np.where(rate > 0, rate, 1), MASKED_S)
        way_s = with_toll(way_s, system.toll_at(origin, server, service))
        served = (node == server) & (busy_s < MASKED_S)
        return np.where(served, way_s, system.cloud_at(origin, service)), busy_s * served
