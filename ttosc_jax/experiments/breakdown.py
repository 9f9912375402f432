"""Where a policy's delay arises, where its tasks flow, and what more hardware would gain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.experiments.held_out import HeldOut
from ttosc_jax.model.delay import compute_s_per_task, origin_delay_s, slot_weights
from ttosc_jax.model.network import STORAGE_SLACK, Network
from ttosc_jax.policies.interface import Policy
from ttosc_jax.solvers.gains import Gains, marginal_gains

MORE_CPU, MORE_STORAGE = 0.25, 0.5


class _Frame(NamedTuple):
    by_cell: Any  # [K, M] task-seconds
    by_service: Any  # [K, J]
    flows: Any  # [M, M + 1] tasks, the cloud last
    gcycles: Any  # [M] run at each server
    cpu_gain_s: Any  # [M]
    storage_gain_s: Any  # [M]


def breakdown(held_out: HeldOut, policy: Policy, deployments: np.ndarray) -> dict[str, Any]:
    """Of the scored frames, on which the policy chose `deployments` [episodes, frames, M, J].

    All is as in the paper's model: every image is in place, and every server is up.
    """
    world, network, parts, shown = held_out.world, held_out.world.network, [], []
    for frame in range(deployments.shape[1]):
        for serving, _, demand, best in held_out.routed(deployments[:, frame, None], frame + 1):
            held = serving[:, 0]
            parts.append(
                jax.device_get(_inspect(network, policy.router, held, demand, best.routing))
            )
            shown.append(demand)
    seen, demand = _Frame(*map(np.concatenate, zip(*parts, strict=True))), np.concatenate(shown)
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
    cells = _delays(world.cells, seen.by_cell, demand.sum(3))
    for m, row in enumerate(cells):
        row |= {name: float(values[m]) for name, values in columns.items()}
    return {
        "cells": cells,
        "services": _delays(world.services, seen.by_service, demand.sum(2)),
        "tasks_per_slot": (seen.flows.sum(0, dtype=float) / slots).round(5).tolist(),
        "more_cpu": MORE_CPU,
        "more_storage": MORE_STORAGE,
    }


def _delays(names: tuple[str, ...], task_s: np.ndarray, tasks: np.ndarray) -> list[dict[str, Any]]:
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
def _inspect(network: Network, router: Any, *batches: Array) -> _Frame:
    def one(deployment: Array, demand: Array, optimal: Array) -> _Frame:
        routing = optimal
        if router is not None:
            routing = jax.vmap(router, (None, None, 0))(network, deployment, demand)
        task_s = demand * jax.vmap(origin_delay_s, (None, None, 0, 0))(
            network, deployment, demand, routing
        )
        flows = routing * demand.swapaxes(1, 2)[..., None]
        load = flows[..., :-1].sum(2)  # [K, J, M]
        computing_s = (compute_s_per_task(network, deployment)[None] * load * load).sum(1)
        # The routing stays as it is. A new one could only gain more.
        cpu_gain_s = (
            (slot_weights(demand)[:, None] * computing_s).sum(0) * MORE_CPU / (1 + MORE_CPU)
        )
        gains = marginal_gains(network, deployment, demand, optimal)
        now, then = (_best_move_s(network, deployment, gains, 1 + x) for x in (0, MORE_STORAGE))
        gcycles = (load * network.task_gcycles[None, :, None]).sum((0, 1))
        return _Frame(
            task_s.sum(2), task_s.sum(1), flows.sum((0, 1)), gcycles, cpu_gain_s, then - now
        )

    return jax.vmap(one)(*batches)


def _best_move_s(network: Network, deployment: Array, gains: Gains, scale: float) -> Array:
    """[M] what each server's best add or swap gains, with its storage times `scale`."""
    sizes = network.service_gb
    room = network.storage_gb * (scale + STORAGE_SLACK) - (deployment * sizes[None]).sum(1)
    lacking = sizes[None] - room[:, None]
    leaving = jnp.where(deployment, gains.direct, jnp.inf)
    enough = sizes[:, None, None] >= lacking[None]
    swap = gains.in_place - jnp.where(enough, leaving.T[:, :, None], jnp.inf).min(0)
    best = jnp.maximum(swap, jnp.where(lacking <= 0, gains.net, 0))
    return jnp.maximum(jnp.where(deployment, 0, best).max(1), 0)
