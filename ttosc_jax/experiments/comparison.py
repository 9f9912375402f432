"""Play every policy on the same held-out frames, and bound what any policy could do there."""

import dataclasses
import functools
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.special import stdtrit

from ttosc_jax.errors import InputError
from ttosc_jax.model.delay import slot_delay_s
from ttosc_jax.model.network import Network
from ttosc_jax.policies import heuristics
from ttosc_jax.policies.interface import Policy, View
from ttosc_jax.policies.planning import Planners
from ttosc_jax.solvers.bound import lower_bound
from ttosc_jax.solvers.scheduler import route
from ttosc_jax.world import World

FORMAT = 1
# Popularity is the yardstick, and the two plans show what a learned policy has to beat.
ALWAYS = ("popularity", "static", "planner")
# Routing entries scored at once.
BATCH_ELEMENTS = 2**24


class _Played(NamedTuple):
    deployments: np.ndarray  # [episodes, scored frames, M, J]
    delay_s: np.ndarray  # [episodes, scored frames, K]
    max_gap_s: float | None  # None under a router without a certificate
    capped_slots: int
    decision_s: float | None


def baselines(world: World) -> dict[str, Policy]:
    planners = Planners(world)
    return {
        name: getattr(planners, name)()
        if hasattr(planners, name)
        else getattr(heuristics, name)(world.network)
        for name in dict.fromkeys((*world.config.evaluation.baselines, *ALWAYS))
    }


def compare(
    world: World, policies: dict[str, Policy], announce: Callable[[str], None]
) -> dict[str, Any]:
    """The content of `results.json` for `policies` and the config's baselines."""
    demand = world.held_out()
    demand = demand[demand[:, 1:].any((1, 2, 3, 4))]
    if not len(demand):
        raise InputError("The held-out demand has no tasks. Raise users or eval_episodes.")
    busy = demand[:, 1:].any((3, 4))

    def by_episode(delay_s: np.ndarray) -> np.ndarray:
        return (delay_s * busy).sum((1, 2), dtype=float) / busy.sum((1, 2))

    policies, played = policies | baselines(world), {}
    for name, policy in policies.items():
        announce(f"Evaluating {name}")
        played[name] = play(world, name, policy, demand)
    announce("Computing the lower bound")
    bounds = lower_bound(world.network, demand[:, 1:], steps=world.config.evaluation.bound_steps)
    bound_s = float(by_episode(np.asarray(bounds)[..., None]).mean())

    yardstick, rows = by_episode(played["popularity"].delay_s), {}
    for name, policy in policies.items():
        each, deployments = by_episode(played[name].delay_s), played[name].deployments
        changes = (deployments[:, 1:] != deployments[:, :-1]).sum(-1)
        rows[name] = {
            "delay_s": float(each.mean()),
            "ci95_s": _half_width(each),
            "minus_popularity_s": float((each - yardstick).mean()),
            "minus_popularity_ci95_s": _half_width(each - yardstick),
            "above_bound": float(each.mean() / bound_s - 1) if bound_s > 0 else None,
            "sees": policy.sees,
            "clairvoyant": policy.clairvoyant,
            "decision_s": played[name].decision_s,
            "max_gap_s": played[name].max_gap_s,
            "capped_slots": played[name].capped_slots,
            "changes_per_server": float(changes.mean()) if changes.size else None,
            "episode_delay_s": each.tolist(),
            "deployed_share": deployments.mean((0, 1)).round(4).tolist(),
        }
    return {
        "format": FORMAT,
        "lower_bound_s": bound_s,
        "episodes": len(demand),
        "frames": len(demand) * (demand.shape[1] - 1),
        "cells": list(world.cells),
        "services": list(world.services),
        "policies": dict(sorted(rows.items(), key=lambda row: row[1]["delay_s"])),
    }


def play(world: World, name: str, policy: Policy, demand: np.ndarray) -> _Played:
    """Every frame of `demand` [episodes, frames, K, M, J] but the first, which is only observed."""
    network, key = world.network, jax.random.key(world.config.scenario.scenario_seed)
    deployment = np.zeros((len(demand), network.num_cells, network.num_services), bool)
    deployments, seconds, scores = [], [], []
    for frame in range(1, demand.shape[1]):
        shown = demand[:, frame if policy.clairvoyant else frame - 1]
        view = View(shown, deployment, jax.random.fold_in(key, frame))
        start = time.perf_counter()
        deployment = np.asarray(policy.decide(view))
        seconds.append(time.perf_counter() - start)
        _check_storage(world, name, deployment, frame)
        deployments.append(deployment)
        scores.append(_score(world, policy, deployment, demand[:, frame]))
    delay_s, gap_s, capped = np.stack(scores, 2)
    max_gap_s = None if policy.router else float(gap_s.max())
    # The first decision includes compiling.
    decision_s = float(np.median(seconds[1:])) / len(demand) if seconds[1:] else None
    return _Played(np.stack(deployments, 1), delay_s, max_gap_s, int(capped.sum()), decision_s)


def _score(world: World, policy: Policy, deployment: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """[3, episodes, K] each slot's delay, its gap, and whether it reached the iteration cap."""
    network, solver = world.network, world.config.solver
    size = max(1, BATCH_ELEMENTS // (frames[0].size * network.num_cells))
    parts = []
    for start in range(0, len(frames), size):
        batch = (network, deployment[start : start + size], frames[start : start + size])
        if policy.router:
            delay_s = np.asarray(_routed_delay_s(policy.router, *batch))
            parts.append(np.stack([delay_s, 0 * delay_s, 0 * delay_s]))
        else:
            result = route(network, batch[1][:, None], batch[2], *dataclasses.astuple(solver))
            parts.append(np.stack([result.delay, result.gap, ~np.asarray(result.converged)]))
    return np.concatenate(parts, 1)


@functools.partial(jax.jit, static_argnums=0)
def _routed_delay_s(router: Any, network: Network, deployments: Array, frames: Array) -> Array:
    def slot(deployment: Array, demand: Array) -> Array:
        return slot_delay_s(network, deployment, demand, router(network, deployment, demand))

    return jax.vmap(jax.vmap(slot, (None, 0)))(deployments, frames)


def _check_storage(world: World, name: str, deployment: np.ndarray, frame: int) -> None:
    network = world.network
    for episode, server in np.argwhere(~network.fits(deployment))[:1]:
        raise InputError(
            f"Policy {name!r} puts {deployment[episode, server] @ network.service_gb:.7g} GB on "
            f"server {world.cells[server]!r}, which holds {network.storage_gb[server]:.7g} GB "
            f"(episode {episode}, frame {frame})."
        )


def _half_width(values: np.ndarray) -> float | None:
    """Of Student's 95 % interval for the mean."""
    if len(values) < 2:
        return None
    return float(stdtrit(len(values) - 1, 0.975) * values.std(ddof=1) / np.sqrt(len(values)))
