"""Where a policy's delay arises, where its tasks flow, and what more hardware would gain."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.objective import per_task
from ttosc_jax.core.storage import Storage
from ttosc_jax.core.system import System
from ttosc_jax.evaluation.routed import Routed, task_s
from ttosc_jax.evaluation.tails import Requests
from ttosc_jax.evaluation.trial import Played, Trial
from ttosc_jax.model.pool import KNEE, waiting
from ttosc_jax.planning.placement.best_response.estimates import estimated_gains
from ttosc_jax.planning.placement.facilities import facility_gains
from ttosc_jax.planning.placement.gains import Gains, marginal_gains
from ttosc_jax.planning.placement.moves import entries
from ttosc_jax.planning.placement.planner import PRICED_ENTRIES
from ttosc_jax.policies.interface import Policy
from ttosc_jax.routing.flows import Flows, added_up
from ttosc_jax.routing.pooled.resources import Rows
from ttosc_jax.routing.pooled.weights import costs_by_node
from ttosc_jax.support.programs import Brief
from ttosc_jax.support.threads import in_threads
from ttosc_jax.support.thresholds import FEW_CELLS

MORE_CPU, MORE_STORAGE = 0.25, 0.5


class _Seen(NamedTuple):
    by_cell: Any  # [S, M] task-seconds
    by_service: Any  # [S, J]
    flows: Any  # [1, M, M + 1] tasks, the cloud last
    gcycles: Any  # [1, M] run at each server
    cpu_gain_s: Any  # [S, M]
    storage_gain_s: Any  # [S, M]


def breakdown(
    trial: Trial, policy: Policy, played: Played, services: Sequence[str]
) -> dict[str, Any]:
    """Of the scored frames, with the options off: every image in place, and every server up."""
    deployments, batches = played.deployments, played.routed
    frames = trial.demand[:, 1:].swapaxes(0, 1)
    if trial.env.has_options:
        each = zip(deployments.swapaxes(0, 1)[:, :, None], frames, played.shares, strict=True)
        batches = [
            x
            for held, frame, shares in each
            for x in trial.routed(held, frame, None, policy.router, shares)
        ]
    return parts_of(trial, batches, services)


def parts_of(trial: Trial, batches: list[Routed], services: Sequence[str]) -> dict[str, Any]:
    network, frame_slots = trial.env.network, trial.demand.shape[2]
    held = np.concatenate([x.serving[::frame_slots] for x in batches])
    larger = dataclasses.replace(network, storage_gb=network.storage_gb * (1 + MORE_STORAGE))
    storages = Storage.of(network), Storage.of(larger)
    parts = in_threads(lambda routed: _inspect(routed, storages, frame_slots), batches)
    seen = _Seen(*map(np.concatenate, zip(*parts, strict=True)))
    of_cells, of_services = (
        np.concatenate([x.demand.sum(axis) for x in batches]) for axis in (2, 1)
    )
    slots, busy = len(of_cells), of_cells.any(1)
    columns = {
        "storage_gb": network.storage_gb,
        "used_gb": held.mean(0) @ network.service_gb,
        "cpu_ghz": network.cpu_ghz,
        "busy_s_per_slot": seen.gcycles.sum(0) / slots / network.cpu_ghz,
        "cpu_gain_s": seen.cpu_gain_s[busy].mean(0),
        "storage_gain_s": seen.storage_gain_s[busy].mean(0, dtype=float),
    }
    cells = _delays(trial.cells, seen.by_cell, of_cells)
    for m, row in enumerate(cells):
        row |= {name: float(values[m]) for name, values in columns.items()}
    rows = _delays(services, seen.by_service, of_services)
    asked = Requests.joined([*map(Requests.of, batches)])
    for sums, group in ((cells, asked.origin), (rows, asked.service)):
        for row, delays in zip(sums, asked.by(group, len(sums)), strict=True):
            row["requests"] = delays
    return {
        "cells": cells,
        "services": rows,
        "tasks_per_slot": (seen.flows.sum(0, dtype=float) / slots).round(5).tolist(),
        "more_cpu": MORE_CPU,
        "more_storage": MORE_STORAGE,
    }


def _delays(names: Sequence[str], spent_s: np.ndarray, tasks: np.ndarray) -> list[dict[str, Any]]:
    """The mean and the 95th percentile, over the slots in which each has tasks."""
    rows = []
    for index, name in enumerate(names):
        count = tasks[..., index].astype(float)
        each = spent_s[..., index][count > 0] / count[count > 0]
        rows.append(
            {
                "name": name,
                "tasks_per_slot": float(count.mean()),
                "mean_s": float(each.mean()) if each.size else None,
                "p95_s": float(np.percentile(each, 95)) if each.size else None,
            }
        )
    return rows


def _inspect(routed: Routed, storages: tuple[Storage, Storage], frame_slots: int) -> _Seen:
    system, demand, flows = routed.system, routed.demand, routed.flows
    (slots, cells, services), spent_s = demand.shape, flows.tasks * routed.delay_s(flows)
    gains = _pooled_gains_s if system.split.pool else _divided_gains_s
    return _Seen(
        added_up(spent_s, (flows.slot, flows.origin), (slots, cells)),
        added_up(spent_s, (flows.slot, flows.service), (slots, services)),
        added_up(flows.tasks, (flows.origin, flows.node), (cells, cells + 1))[None],
        (routed.replicas(flows)[0].sum(0, dtype=float) @ system.network.task_gcycles)[None],
        *gains(routed, flows, storages, frame_slots),
    )


def _pooled_gains_s(
    routed: Routed, flows: Flows, storages: tuple[Storage, Storage], frame_slots: int
) -> tuple[np.ndarray, np.ndarray]:
    """[S, M] of more cores, and of the best service that only more storage lets in."""
    resources, demand = routed.resources, routed.demand
    (slots, cells, _), slot_s = demand.shape, resources.pool.slot_s
    loads, tasks = resources.loads(flows, slots).clip(max=KNEE), demand.sum((1, 2), float)
    servers = resources.servers(*np.indices(loads.shape))
    now, slope, _ = (x.reshape(slots, -1) for x in waiting(loads.ravel(), servers.ravel()))
    then = waiting(loads.ravel() / (1 + MORE_CPU), servers.ravel() * (1 + MORE_CPU))[0]
    saved = (now - then.reshape(slots, -1))[:, : resources.cloud].reshape(slots, cells, -1).sum(2)
    worth, storage_s = per_task(1 / frame_slots, tasks), []
    prices, shared = slot_s * worth[:, None] * slope * (servers > 0), resources.pool.shares_cores
    for frame in np.arange(slots).reshape(-1, frame_slots):
        rows, held = Rows.of(demand[None, frame]), routed.serving[frame[0]]
        if not (shared and 0 < len(rows.origin) * cells <= PRICED_ENTRIES):
            storage_s.append(np.zeros(cells))
            continue
        table = np.concatenate(
            [*costs_by_node(resources, rows, worth[None, frame], prices[None, frame])]
        )
        added = facility_gains(table, rows.service, held)[0]
        fits = (x.sizes <= (x.capacity - (held * x.sizes).sum(1))[:, None] for x in storages)
        now_s, then_s = ((added * x).max(1) for x in fits)
        storage_s.append(then_s - now_s)
    return per_task(slot_s * saved, tasks[:, None]), np.repeat(storage_s, frame_slots, 0)


def _divided_gains_s(
    routed: Routed, flows: Flows, storages: tuple[Storage, Storage], frame_slots: int
) -> tuple[np.ndarray, np.ndarray]:
    system, demand, (load, speed) = routed.system, routed.demand, routed.replicas(flows)
    # The routing stays as it is. A new one could only gain more.
    slow_s, fast_s = (np.asarray(task_s(system, load, speed * x)) for x in (1, 1 + MORE_CPU))
    cpu_gain_s = per_task(
        (load * (slow_s - fast_s)).sum(2, dtype=float), demand.sum((1, 2))[:, None]
    )
    routing = routed.best.routing if demand.shape[1] <= FEW_CELLS else None
    routing = np.float32(routing.routing(demand)) if isinstance(routing, Flows) else routing
    held, frames, routing, shares = jax.tree.map(
        lambda x: x.reshape(-1, frame_slots, *x.shape[1:]),
        (routed.serving, demand, routing, routed.shares),
    )
    gains = None
    if routing is None:
        each = map(functools.partial(estimated_gains, system), held[:, 0], frames)
        gains = jax.tree.map(lambda *x: np.stack(x, dtype=np.float32), *each)
    storage_s = _storage_gain_s(system, storages, held, frames, routing, shares, gains)
    return cpu_gain_s, np.repeat(storage_s, frame_slots, 0)


@Brief
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0, 0, 0, 0))
def _storage_gain_s(
    system: System,
    storages: tuple[Storage, Storage],
    serving: Array,
    frame: Array,
    routing: Any,
    shares: Any,
    gains: Gains | None,
) -> Array:
    held = serving[0]
    if gains is None:
        gains = marginal_gains(system, held, frame, routing, jax.tree.map(lambda x: x[0], shares))

    def server(given: Any) -> Array:
        """One at a time, since a swap compares every pair of services."""
        storages, held, gains = jax.tree.map(lambda x: x[None], given)
        now, then = (
            jnp.where(held, 0, jnp.maximum(*entries(x, held, gains))).max() for x in storages
        )
        return then.clip(0) - now.clip(0)

    return jax.lax.map(server, (storages, held, gains))
