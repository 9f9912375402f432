"""A plan's deployment, shares and routing, by the names of sites and services."""

from typing import Any

import numpy as np

from ttosc_jax.core.system import MASKED_S, with_toll
from ttosc_jax.evaluation.routed import Routed, task_s
from ttosc_jax.routing.flows import added_up
from ttosc_jax.scenarios.world import World

# Smaller shares are the solver's rounding, and go to the origin's other destinations.
LEAST_SHARE = 1e-3


def named_deployment(world: World, held: np.ndarray) -> dict[str, list[str]]:
    return {
        cell: [world.services[j] for j in np.flatnonzero(row)]
        for cell, row in zip(world.cells, held, strict=True)
    }


def named_shares(world: World, held: np.ndarray, shares: np.ndarray) -> dict[str, dict[str, float]]:
    """Rounded down, so that a site's shares never sum to more than 1."""
    return {
        cell: {world.services[j]: int(1e6 * split[j]) / 1e6 for j in np.flatnonzero(row)}
        for cell, row, split in zip(world.cells, held, shares, strict=True)
    }


def certificate(routed: Routed) -> dict[str, Any]:
    """How the slots were routed, and whether each is proved to be within the tolerance."""
    played, solver = routed.played, routed.system.solver
    if played is not routed.best:
        return {"method": "the policy's own rule", "certified": False, "gap_s": None}
    gap_s = float(np.nan_to_num(played.gap.max(), nan=MASKED_S, posinf=MASKED_S))
    return {"method": solver.method, "certified": bool(played.converged.all()), "gap_s": gap_s}


def next_routes(world: World, routed: Routed) -> list[dict[str, Any]]:
    """The mean of the `routed` frame, with a rule for every site and service."""
    (_, cells, services), flows = routed.demand.shape, routed.flows
    tasks = routed.demand.mean(0, dtype=float).ravel()
    # An origin that had no task still needs a rule.
    idle = np.flatnonzero(tasks == 0)
    rows = flows.origin.astype(np.int64) * services + flows.service
    listed = (rows * (cells + 1) + flows.node, idle * (cells + 1) + _cheapest(routed).ravel()[idle])
    ways, way = np.unique(np.concatenate(listed), return_inverse=True)
    (row, node), largest = np.divmod(ways, cells + 1), np.zeros(len(tasks))
    sent = np.bincount(way, np.concatenate([flows.tasks, np.ones(len(idle))]))
    np.maximum.at(largest, row, sent)
    row, node, sent = (x[sent >= LEAST_SHARE * largest[row]] for x in (row, node, sent))
    shares = sent / added_up(sent, (row,), tasks.shape)[row]
    columns = (*np.divmod(row, services), node, shares.round(6), (shares * tasks[row]).round(6))
    names, nodes = world.services, (*world.cells, None)
    return [
        {"site": nodes[m], "service": names[j], "to": nodes[n], "share": x, "tasks_per_slot": count}
        for m, j, n, x, count in zip(*(column.tolist() for column in columns), strict=True)
    ]


def _cheapest(routed: Routed) -> np.ndarray:
    """[M, J] the node at which one more task adds the least delay."""
    system, held, on_link = routed.system, routed.serving[0], routed.divisors[1][0]
    load, speed = (x.mean(0) for x in routed.replicas(routed.flows))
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
