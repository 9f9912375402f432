"""One frame of many environments, routed on the device at hand beside qpax, and by DAQP.

All start from arrays that are ready where they compute, and end with the whole routing there.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.core.device import chosen_path, path
from ttosc_jax.routing.choice import describe_path
from ttosc_jax.routing.scheduler import route, schedule
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.benchmarks import qp_peers
from ttosc_jax.studies.benchmarks.scheduler import workload
from ttosc_jax.studies.benchmarks.timing import installed, interleave

# The yardstick of all delays is certified to this share of the optimum.
YARDSTICK = 2e-5
# qpax is timed at the first of these, in bits and by its own tolerance, that is accurate enough.
QPAX_SETTINGS = ((32, 1e-1), (32, 1e-2), (32, 1e-3), (32, 1e-4), (64, 1e-3), (64, 1e-5))


def measure(config: Config, repeats: int) -> dict[str, Any]:
    world = build_world(config)
    system, (held, frames) = world.env.system, workload(world, config.num_envs)
    slots = frames.reshape(-1, *frames.shape[2:])
    held = held.repeat(frames.shape[1], 0)
    best = jax.device_get(schedule(world.network, held, slots, tolerance=YARDSTICK))
    least_s, tasks = best.delay - best.gap, slots.sum((1, 2))
    by_slot = [qp_peers.slot_problems(world.network, *x) for x in zip(held, slots, strict=True)]
    problems = [problem for slot in by_slot for problem in slot]

    def excess(delay_s: Any) -> float:
        return float(np.max(delay_s[tasks > 0] / least_s[tasks > 0]) - 1)

    def excess_of(solutions: Any) -> float:
        saved_s = [p.saved_s(p.flows(x)) for p, x in zip(problems, solutions, strict=True)]
        slot = np.repeat(np.arange(len(slots)), [*map(len, by_slot)])
        cost_s = (slots * system.cloud_s).sum((1, 2)) - np.bincount(slot, saved_s, len(slots))
        return excess(cost_s / np.maximum(tasks, 1e-30))

    given = jax.device_put((system, held, slots))
    contenders: dict[str, Callable[[], Any]] = {"ttosc_jax": lambda: route(*given)}
    if path() == "kernel":
        contenders["ttosc_jax, xla path"] = functools.partial(_without_kernel, *given)
    above = {name: excess(np.asarray(call().delay)) for name, call in contenders.items()}
    if installed("daqp"):
        calls = [*map(qp_peers.SOLVERS["DAQP"], problems)]
        contenders["DAQP"] = lambda: [call() for call in calls]
        above["DAQP"] = excess_of(contenders["DAQP"]())
    if installed("qpax"):
        for bits, tolerance in QPAX_SETTINGS:
            call, in_order = qp_peers.qpax_batches(problems, bits, tolerance)
            if (reached := excess_of(in_order(call()))) <= config.solver.tolerance:
                break
        name = f"qpax, {bits} bits, tolerance {tolerance:g}"
        contenders[name], above[name] = call, reached
    return {
        "num_envs": config.num_envs,
        "path": describe_path(system),
        "times": interleave(contenders, repeats),
        "above_optimum": above,
    }


def _without_kernel(*given: Any) -> Any:
    with chosen_path("xla"):
        return route(*given)
