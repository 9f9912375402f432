"""Chooses the weights that are exported, for `plan` and for `control`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ttosc_jax.core.system import MASKED_S, System, with_toll
from ttosc_jax.evaluation.routed import Routed, task_s
from ttosc_jax.model.charges import Charges
from ttosc_jax.operations.advice.judge import Judge
from ttosc_jax.operations.advice.rules import Weights
from ttosc_jax.routing.batches import route_slots
from ttosc_jax.routing.pooled import weights as pooled
from ttosc_jax.routing.pooled.resources import Rows
from ttosc_jax.routing.scheduler import summary

# A log is condensed to so many slots, or on a large network to so many counts.
MOST_SLOTS, FEWEST_SLOTS, MOST_COUNTS = 100, 3, 2**13
# A slot that loads anything beyond this then joins them as it is, for so many rounds.
WATCHED, ROUNDS = 0.9, 5
# Weights last, so they are solved so many times more exactly than the tolerance asks.
FINER = 30
# Outside a pool, a full cloud counts as slower by a toll between these seconds.
TOLLS_S, BISECTIONS = (1e-4, 30.0), 10

Certificate = dict[str, Any]


def weighed(judge: Judge, slots: np.ndarray) -> tuple[Judge, Certificate]:
    """With weights for all of the `slots`, and whether those are proved to be the best."""
    if judge.system.split.pool:
        return _pooled(judge, slots)
    return averaged(judge, each_at_its_best(judge, slots, cloud_toll_s(judge, slots)))


def _pooled(judge: Judge, slots: np.ndarray) -> tuple[Judge, Certificate]:
    system, resources, held = judge.system, judge.resources, judge.held[None]
    most = int(np.clip(MOST_COUNTS // max(slots.any(0).sum(), 1), FEWEST_SLOTS, MOST_SLOTS))
    sample, counts = pooled.condensed(slots, np.ones(len(slots)), most)
    tolerance, watched = float(system.solver.tolerance), np.zeros(0, int)
    for _ in range(ROUNDS):
        demand = np.concatenate([sample, slots[watched]])[None]
        given = (np.r_[counts, np.ones(len(watched))], resources.cpu_share, tolerance / FINER)
        found = pooled.best_weights(system, held, demand, *given)
        # A pair without demand goes where one more request in each slot would add least.
        origin, service = np.nonzero(~slots.any(0))
        idle = Rows(0 * origin, origin, service, np.ones((len(origin), demand.shape[1])))
        tables = pooled.costs_by_node(resources, idle, found.worth.clip(max=1), found.prices, held)
        otherwise = np.zeros(judge.held.shape, int)
        otherwise[origin, service] = np.concatenate([origin[:0], *(x.argmin(1) for x in tables)])
        judge = judge.under(Weights.of(found.shares, otherwise))
        if len(slots) <= most:
            break
        seen = judge.seen(slots)
        tight = np.argsort(-seen.fullest)[: min((seen.fullest > WATCHED).sum(), most)]
        if not len(new := np.setdiff1d(seen.fullest_at[tight], watched)):
            break
        watched = np.r_[watched, new]
    (gap_s,), (objective_s,) = found.gap_s, found.objective_s
    certified = bool(gap_s <= tolerance * (objective_s - gap_s))
    return judge, {"method": "interior_point", "certified": certified, "gap_s": float(gap_s)}


def averaged(judge: Judge, routed: Routed) -> tuple[Judge, Certificate]:
    """With the mean of the `routed` slots as its weights."""
    judge, played = judge.under(Weights.of(routed.flows, _cheapest(routed))), routed.played
    if played is not routed.best:
        return judge, {"method": "the policy's own rule", "certified": False, "gap_s": None}
    gap_s = float(np.nan_to_num(played.gap.max(), nan=MASKED_S, posinf=MASKED_S))
    method = routed.system.solver.method
    return judge, {"method": method, "certified": bool(played.converged.all()), "gap_s": gap_s}


def each_at_its_best(judge: Judge, slots: np.ndarray, toll_s: float = 0) -> Routed:
    system, each_slot = (
        tolled(judge.system, toll_s),
        functools.partial(np.broadcast_to, shape=slots.shape),
    )
    held, shares = jax.tree.map(each_slot, (judge.held, judge.shares))
    best = summary(route_slots(system, held, slots, shares), slots)
    return Routed(system, held, slots, best, best, shares)


def cloud_toll_s(judge: Judge, slots: np.ndarray) -> float:
    """The least under which the busiest of the `slots` fits the cloud, if any does."""
    if (capacity := judge.pool.cloud_capacity) is None or judge.system.split.pool:
        return 0.0
    busiest = slots[[slots.sum((1, 2)).argmax()]]

    def fits(toll_s: float) -> bool:
        flows = each_at_its_best(judge, busiest, toll_s).flows
        return flows.tasks @ (flows.node == len(judge.held)) <= capacity * judge.pool.slot_s

    return 0.0 if fits(0) else least_that(fits, *TOLLS_S, BISECTIONS)


def tolled(system: System, toll_s: float) -> System:
    """Routing and searches see the toll on the cloud, and no delay includes it."""
    if not toll_s:
        return system
    by_cell, by_service = map(np.zeros, system.cloud_s.shape)
    charges = system.charges or Charges(0.0, by_cell, by_service, by_cell, 0.0, 0.0)
    return system._replace(charges=charges._replace(cloud_task=charges.cloud_task + toll_s))


def least_that(holds: Callable[[float], Any], low: float, high: float, steps: int) -> float:
    """By bisection on a logarithmic scale. It is `high` if nothing below that `holds`."""
    for _ in range(steps):
        middle = (low * high) ** 0.5
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def mean_costs_s(
    system: System, deployments: np.ndarray, slots: np.ndarray, *, tolls: bool = True
) -> np.ndarray:
    """[N] what searches minimise, over the requests of the `slots`, on each of [N, M, J].

    Without `tolls`, being late for a target adds nothing.
    """
    count, requests = len(deployments), max(slots.sum(dtype=float), 1e-30)
    holding_s = system.holding_s(np.full(slots.shape[::2], 1 / requests))
    held_s = 0 if holding_s is None else (deployments * holding_s).sum((1, 2))
    if not system.split.shares_cores:
        given = (deployments.repeat(len(slots), 0), np.concatenate([slots] * count))
        return held_s + route_slots(system, *given).cost.reshape(count, -1).sum(1, float) / requests
    system = system if tolls else system.with_pool(targets_s=None)
    most = int(np.clip(MOST_COUNTS // 4 // max(slots.any(0).sum(), 1), FEWEST_SLOTS, MOST_SLOTS))
    sample, counts = pooled.condensed(slots, np.ones(len(slots)), most)
    given = (np.broadcast_to(sample, (count, *sample.shape)), counts)
    return held_s + pooled.best_weights(system, deployments, *given, None, 1e-4).objective_s


def _cheapest(routed: Routed) -> np.ndarray:
    """[M, J] the node at which one more task adds the least delay."""
    system, held, on_link = routed.system, routed.serving[0], routed.divisors[1][0]
    load, speed = jax.tree.map(lambda x: x.mean(0), routed.replicas(routed.flows))
    now_s, then_s = (x * np.asarray(task_s(system, x, speed)) for x in (load, load + 1))
    network, cloud_s, nodes = system.network, system.cloud_s, np.zeros(held.shape, int)
    rates = np.where(np.eye(len(held), dtype=bool), np.inf, network.link_mbps)
    for service, there in enumerate(map(np.flatnonzero, held.T)):
        mbit = max(network.task_mbit[service], 1e-30) * on_link[there, service]
        toll_s = system.toll_at(np.arange(len(held))[:, None], there, service)
        with np.errstate(divide="ignore"):
            travel_s = with_toll(mbit / abs(rates[:, there]), toll_s)
        at_edge_s = travel_s + then_s[there, service] - now_s[there, service]
        added_s = np.c_[at_edge_s, cloud_s[:, service]]
        nodes[:, service] = np.append(there, len(held))[added_s.argmin(1)]
    return nodes
