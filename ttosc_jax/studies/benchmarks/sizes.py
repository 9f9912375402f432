"""Routing beyond the default size: beside sparse solvers at 50 cells, and as each size grows."""

import functools
from typing import Any

import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.routing.scheduler import schedule
from ttosc_jax.scenarios.world import World, build_world
from ttosc_jax.studies.benchmarks import qp_peers
from ttosc_jax.studies.benchmarks.scheduler import workload
from ttosc_jax.studies.benchmarks.timing import installed, interleave, scaled

CELLS, ENVS = 50, 16
# A setting, its first value, and what else differs from the default. Each is also taken tenfold.
GROWTH: tuple[tuple[str, int, dict[str, int]], ...] = (
    ("num_cells", 50, {"num_envs": 2}),
    ("num_services", 20, {}),
    ("slots_per_frame", 10, {}),
    ("num_envs", 256, {}),
)


def measure(config: Config, repeats: int) -> dict[str, Any]:
    growth = {}
    for name, value, others in GROWTH:
        configs = {n: config.replace(**others, **{name: n}) for n in (value, 10 * value)}
        calls = {str(n): _frame(build_world(sized)) for n, sized in configs.items()}
        growth[name] = interleave(calls, repeats)
    peers = _beside_peers(config.replace(num_cells=CELLS, num_envs=ENVS), repeats)
    return peers | {"growth": growth}


def _frame(world: World) -> Any:
    deployments, frames = workload(world, world.config.num_envs)
    return functools.partial(schedule, world.network, deployments[:, None], frames)


def _beside_peers(config: Config, repeats: int) -> dict[str, Any]:
    """The peers solve one slot of two environments, and their time is scaled to the whole frame."""
    ours = _frame(world := build_world(config))
    (network, deployments, frames), names = ours.args, qp_peers.SOLVERS
    slots = [qp_peers.slot_problems(network, deployments[e, 0], frames[e, 0]) for e in (0, 1)]
    problems, contenders, excess = [*slots[0], *slots[1]], {"ttosc_jax": ours}, {}
    in_cloud_s = (frames[:2, 0] * world.env.system.cloud_s).sum()
    ours_s = np.asarray(ours().delay)[:2, 0] @ frames[:2, 0].sum((1, 2))
    for name in (name for name in names if installed(name.lower())):
        calls = [names[name](problem) for problem in problems]
        contenders[name] = functools.partial(lambda calls: [call() for call in calls], calls)
        saved_s = sum(
            p.saved_s(p.flows(x)) for p, x in zip(problems, contenders[name](), strict=True)
        )
        excess[name] = float((in_cloud_s - saved_s) / ours_s - 1)
    times = interleave(contenders, repeats)
    times |= {name: scaled(times[name], frames[..., 0, 0].size / 2) for name in excess}
    return {
        "cells": network.num_cells,
        "num_envs": len(frames),
        "times": times,
        "delay_over_ours": excess,
    }
