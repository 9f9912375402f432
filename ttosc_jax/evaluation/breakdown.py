"""Where a policy's delay arises, where its tasks flow, and what more hardware would gain."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.env.episode import Step
from ttosc_jax.evaluation.trial import Trial
from ttosc_jax.model.objective import slot_weights
from ttosc_jax.model.system import System, flows_of
from ttosc_jax.policies.interface import Policy
from ttosc_jax.solvers.placement.gains import marginal_gains
from ttosc_jax.solvers.placement.moves import entries
from ttosc_jax.solvers.placement.storage import Storage

MORE_CPU, MORE_STORAGE = 0.25, 0.5


class _Frame(NamedTuple):
    by_cell: Any  # [K, M] task-seconds
    by_service: Any  # [K, J]
    flows: Any  # [M, M + 1] tasks, the cloud last
    gcycles: Any  # [M] run at each server
    cpu_gain_s: Any  # [M]
    storage_gain_s: Any  # [M]


def breakdown(
    trial: Trial, policy: Policy, deployments: np.ndarray, services: Sequence[str]
) -> dict[str, Any]:
    """Of the scored frames, on which the policy chose `deployments` [episodes, frames, M, J].

    The options are off: every image is in place, and every server is up.
    """
    system, network, parts = trial.env.system, trial.env.network, []
    larger = dataclasses.replace(network, storage_gb=network.storage_gb * (1 + MORE_STORAGE))
    storages, frames = (Storage.of(network), Storage.of(larger)), trial.demand[:, 1:].swapaxes(0, 1)
    for held, shown in zip(deployments.swapaxes(0, 1), frames, strict=True):
        for best, step, _ in trial.routed(held, shown, router=policy.router):
            parts.append(jax.device_get(_inspect(system, storages, best, step.schedule.routing)))
    seen, demand = _Frame(*map(np.concatenate, zip(*parts, strict=True))), np.concatenate(frames)
    slots = demand.shape[0] * demand.shape[1]
    # A frame counts by its slots with tasks, as in the mean delay.
    weights = demand.any((2, 3)).sum(1)
    columns = {
        "storage_gb": network.storage_gb,
        "used_gb": deployments.mean((0, 1)) @ network.service_gb,
        "cpu_ghz": network.cpu_ghz,
        "busy_s_per_slot": seen.gcycles.sum(0) / slots / network.cpu_ghz,
        "cpu_gain_s": np.average(seen.cpu_gain_s, 0, weights),
        "storage_gain_s": np.average(seen.storage_gain_s, 0, weights),
    }
    cells = _delays(trial.cells, seen.by_cell, demand.sum(3))
    for m, row in enumerate(cells):
        row |= {name: float(values[m]) for name, values in columns.items()}
    return {
        "cells": cells,
        "services": _delays(services, seen.by_service, demand.sum(2)),
        "tasks_per_slot": (seen.flows.sum(0, dtype=float) / slots).round(5).tolist(),
        "more_cpu": MORE_CPU,
        "more_storage": MORE_STORAGE,
    }


def _delays(names: Sequence[str], task_s: np.ndarray, tasks: np.ndarray) -> list[dict[str, Any]]:
    """The mean and the 95th percentile, over the slots in which each has tasks."""
    rows = []
    for index, name in enumerate(names):
        count = tasks[..., index].astype(float)
        each = task_s[..., index][count > 0] / count[count > 0]
        rows.append(
            {
                "name": name,
                "tasks_per_slot": float(count.mean()),
                "mean_s": float(each.mean()) if each.size else None,
                "p95_s": float(np.percentile(each, 95)) if each.size else None,
            }
        )
    return rows


@jax.jit
@functools.partial(jax.vmap, in_axes=(None, None, 0, 0))
def _inspect(
    system: System, storages: tuple[Storage, Storage], best: Step, routing: Array
) -> _Frame:
    deployment, demand = best.serving, best.observation
    task_s = demand * system.origin_delay_s(deployment, demand, routing)
    flows = flows_of(routing, demand)
    load, speed = flows[..., :-1].sum(2), system.shared(deployment)[1]  # [K, J, M]
    # The routing stays as it is. A new one could only gain more.
    slow_s, fast_s = (system.task_s(load, speed * factor) for factor in (1, 1 + MORE_CPU))
    cpu_gain_s = (slot_weights(demand)[:, None, None] * load * (slow_s - fast_s)).sum((0, 1))
    gains = marginal_gains(system, deployment, demand, best.schedule.routing)
    now, then = (
        jnp.where(deployment, 0, jnp.maximum(*entries(storage, deployment, gains))).max(1).clip(0)
        for storage in storages
    )
    gcycles = (load * system.network.task_gcycles[:, None]).sum((0, 1))
    return _Frame(task_s.sum(2), task_s.sum(1), flows.sum((0, 1)), gcycles, cpu_gain_s, then - now)
