"""Slots as they were routed, and the delay of each of their flows."""

from typing import NamedTuple

import jax
import numpy as np

from ttosc_jax.model.system import MASKED_S, System
from ttosc_jax.solvers.routing.flows import Flows, added_up
from ttosc_jax.solvers.routing.scheduler import Schedule

task_s = jax.jit(System.task_s)


class Routed(NamedTuple):
    """Whole frames, one after the other, with S slots in all."""

    system: System
    serving: np.ndarray  # [S, M, J]
    demand: np.ndarray  # [S, M, J]
    best: Schedule  # the scheduler's
    own: Schedule  # the policy's router's, if it has one

    @property
    def flows(self) -> Flows:
        return Flows.of(self.own.routing, self.demand)

    @property
    def hosted(self) -> np.ndarray:
        """[S, M] at least 1."""
        return np.maximum(self.serving.sum(-1), 1)

    def replicas(self, flows: Flows) -> tuple[np.ndarray, np.ndarray]:
        """[S, M, J] loads and speeds."""
        edge = flows.where(flows.node < self.demand.shape[1])
        load = added_up(edge.tasks, (edge.slot, edge.node, edge.service), self.demand.shape)
        speed = np.asarray(self.system.speed, np.float32) / self.hosted[..., None].astype(
            np.float32
        )
        return load.astype(np.float32), speed

    def delay_s(self, flows: Flows) -> np.ndarray:
        """Of a task of each flow, as `System.node_delay_s` has it."""
        network, (slot, service, origin, node, _) = self.system.network, flows
        server = np.minimum(node, network.num_cells - 1)
        busy_s = np.asarray(task_s(self.system, *self.replicas(flows)))[slot, server, service]
        rate = np.where(origin == server, np.inf, np.asarray(network.link_mbps)[origin, server])
        mbit = network.task_mbit[service] * self.hosted[slot, server]
        edge_s = busy_s + np.where(rate > 0, mbit / np.where(rate > 0, rate, 1), MASKED_S)
        return np.where(
            (node == server) & (busy_s < MASKED_S), edge_s, self.system.cloud_at(origin, service)
        )
