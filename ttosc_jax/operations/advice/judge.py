"""Routes demand over one fixed deployment, with every image in place and every site up."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ttosc_jax.core.objective import per_task
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.system import System
from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.model.charges import Charges
from ttosc_jax.planning.allocation import USUAL, best_shares, hedged
from ttosc_jax.routing.batches import route_slots
from ttosc_jax.routing.scheduler import summary

# A full cloud counts as slower by a toll between these seconds, until its requests fit.
TOLLS_S, BISECTIONS = (1e-4, 30.0), 10


def request_weights(slots: np.ndarray) -> np.ndarray:
    """[S, J] under which every request counts alike."""
    return np.full(slots.shape[::2], per_task(1.0, slots.sum()), np.float32)


def tolled(system: System, toll_s: float) -> System:
    """Routing and searches see the toll on the cloud, and no delay includes it."""
    if not toll_s:
        return system
    by_cell, by_service = map(np.zeros, system.speed.shape)
    charges = system.charges or Charges(0.0, by_cell, by_service, by_cell, 0.0, 0.0)
    return system._replace(charges=charges._replace(cloud_task=charges.cloud_task + toll_s))


def least_that(holds: Callable[[float], Any], low: float, high: float, steps: int) -> float:
    """By bisection on a logarithmic scale. It is `high` if nothing below that `holds`."""
    for _ in range(steps):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


class Judge:
    """Of `held` [M, J]. Any CPU shares are its best for the slots `aimed` at.

    The cloud takes `capacity` requests a slot, if that is not None.
    """

    def __init__(
        self,
        system: System,
        held: np.ndarray,
        aimed: np.ndarray,
        capacity: float | None,
        shares: Shares | None = None,
    ) -> None:
        self.system, self.held, self.capacity, self.shares = system, held, capacity, shares
        if system.split and shares is None:
            given = (held[None], aimed[None], request_weights(aimed)[None])
            self.shares = hedged(best_shares(system, *given, USUAL), held[None])

    def toll_s(self, slots: np.ndarray) -> float:
        """The least under which the busiest of the `slots` fits the cloud, if any does."""
        busiest = slots[[slots.sum((1, 2)).argmax()]]

        def fits(toll_s: float) -> bool:
            return (
                self.capacity is None or in_cloud(self.routed(busiest, toll_s))[0] <= self.capacity
            )

        return 0.0 if fits(0) else least_that(fits, *TOLLS_S, BISECTIONS)

    def routed(self, slots: np.ndarray, toll_s: float | None = None) -> Routed:
        """By default under the toll that these slots need."""
        system = tolled(self.system, self.toll_s(slots) if toll_s is None else toll_s)
        each_slot = functools.partial(np.broadcast_to, shape=slots.shape)
        held, shares = jax.tree.map(each_slot, (self.held, self.shares))
        best = summary(route_slots(system, held, slots, shares), slots)
        return Routed(system, held, slots, best, best, shares)


def routing_costs(system: System, deployments: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """[N, S, J] each service's cost in each of the `slots`, on each deployment [N, M, J]."""
    demand = np.concatenate([slots] * len(deployments))
    cost = route_slots(system, deployments.repeat(len(slots), 0), demand).cost
    return cost.reshape(len(deployments), len(slots), -1)


def in_cloud(routed: Routed) -> np.ndarray:
    """[S] requests."""
    flows, (slots, cells, _) = routed.flows, routed.demand.shape
    return np.bincount(flows.slot, flows.tasks * (flows.node == cells), slots)


def objective_s(routed: Routed) -> float:
    """The mean delay of a request on one deployment, with any toll and weighted charges."""
    slots = routed.demand
    served_s = float(routed.best.delay @ slots.sum((1, 2))) / max(slots.sum(), 1)
    holding_s = routed.system.holding_s(request_weights(slots))
    return float(served_s + (0 if holding_s is None else (routed.serving[0] * holding_s).sum()))
