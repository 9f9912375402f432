"""The bound where services share cores and links.

A queue's cost lies above each of its tangents. With those, placement is a facility location
problem, in which a multiplier replaces each row's need to be served. Each site then solves a
fractional knapsack. Fences, rules and the cloud's capacity only add delay, so they are left out.
"""

import dataclasses

import numpy as np

from ttosc_jax.core.objective import slot_weights, task_weights
from ttosc_jax.core.system import System
from ttosc_jax.model.pool import waiting
from ttosc_jax.planning.bounds.assumptions import NoBound
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.routing.flows import Flows
from ttosc_jax.routing.pooled.resources import Resources, Rows
from ttosc_jax.support.budget import out_of_time

# Tangents up to this load stay below the delays that are reported for an overload too.
FULLEST = 0.9
ENTRIES_AT_ONCE, MOST_ENTRIES = 2**18, 2**24


def priced_bounds(system: System, frames: np.ndarray, steps: int, limits: Limits) -> np.ndarray:
    """[F] for `frames` [F, K, M, J]."""
    entries = np.count_nonzero(frames, (1, 2, 3)).max(initial=1) * frames.shape[2]
    if entries > MOST_ENTRIES:
        raise NoBound("There is no lower bound for shared cores on a network of this size.")
    pool = dataclasses.replace(system.split.pool, shares_cores=True, cloud_capacity=None)
    resources, size = Resources(system, pool=pool), max(ENTRIES_AT_ONCE // max(entries, 1), 1)
    steps = min(steps, max(4 * MOST_ENTRIES // max(entries, 1), 1))
    parts = (frames[first : first + size] for first in range(0, len(frames), size))
    return np.concatenate([_ascended(resources, part, steps, limits) for part in parts])


def _ascended(resources: Resources, frames: np.ndarray, steps: int, limits: Limits) -> np.ndarray:
    (count, slots, cells, services), system = frames.shape, resources.system
    rows, worth = Rows.of(frames.reshape(-1, 1, cells, services)), slot_weights(frames).ravel()
    frame, tasks, nodes = rows.problem // slots, rows.tasks[:, 0], np.arange(cells + 1)
    named, weight = (
        (rows.origin[:, None], nodes, rows.service[:, None]),
        tasks * worth[rows.problem],
    )
    idle_s = np.add(*resources.idle_s(0, *named)) + resources.charged_s(*named)
    idle_s[:, :-1][~limits.allowed.T[rows.service]] = np.inf
    holding_s = system.holding_s(task_weights(frames))
    servers = np.tile(resources.servers(0, np.arange(resources.count)), len(worth))  # type: ignore[arg-type]
    scale = np.repeat(resources.pool.slot_s * worth, resources.count) * (servers > 0)
    place = ((frame[:, None] * cells + nodes[:-1]) * services + rows.service[:, None]).ravel()
    loads, best, price_s = np.zeros(len(servers)), np.zeros(count), idle_s.min(1)
    for step in range(steps + 1):
        value, slope, _ = waiting(used := loads.clip(max=FULLEST), servers)
        prices = (scale * slope).reshape(len(worth), 1, -1)
        margin_s = price_s[:, None] - idle_s - resources.priced(rows, prices) / weight[:, None]
        gains = weight[:, None] * margin_s.clip(0)
        values = np.bincount(place, gains[:, :-1].ravel(), count * cells * services)
        values = values.reshape(count, cells, services) - (0 if holding_s is None else holding_s)
        taken = _knapsacks(system, values)
        bound = np.bincount(frame, weight * price_s - gains[:, -1], count)
        bound += (scale * (value - slope * used)).reshape(count, -1).sum(1)
        best = np.maximum(best, bound - (taken * values).sum((1, 2)))
        if out_of_time(step > 0, "some steps of the bound"):
            break
        served = np.c_[taken[frame, :, rows.service], np.ones(len(frame))] * (margin_s > 0)
        excess, pace = served.sum(1) - 1, 1 / (1 + step / 4)
        price_s = price_s * (1 - 0.3 * pace * excess.clip(-1, 1))
        # The tangents move toward the loads of a routing over what is taken.
        served[np.arange(len(frame)), margin_s.argmax(1)] += 1e-3
        row, node = np.nonzero(served)
        sent = tasks[row] * served[row, node] / served.sum(1)[row]
        flows = Flows(rows.problem[row], rows.service[row], rows.origin[row], node, sent)
        loads += pace / 3 * (resources.loads(flows, len(worth)).ravel().clip(max=1.5) - loads)
    return best + (system.charges.idle * worth.reshape(count, -1).sum(1) if system.charges else 0)


def _knapsacks(system: System, values: np.ndarray) -> np.ndarray:
    """[F, M, J] the shares that are taken, within storage or memory, whichever allows less."""
    best = np.ones(values.shape) * (values > 0)
    for _, sizes, room in system.network.rooms:
        order = np.argsort(-values / np.maximum(sizes, 1e-30), -1)
        size = np.maximum(sizes, 1e-30)[order]
        share = ((room[:, None] - (size.cumsum(-1) - size)) / size).clip(0, 1)
        np.put_along_axis(taken := np.zeros(values.shape), order, share, -1)
        taken *= values > 0
        best = np.where(((taken - best) * values).sum(-1, keepdims=True) < 0, taken, best)
    return best
