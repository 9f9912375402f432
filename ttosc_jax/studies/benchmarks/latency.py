"""One slot's routing and one decision of all agents, NumPy in and out, as a controller needs."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.routing.scheduler import schedule
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.benchmarks.qp_peers import cvxpy_flows, slot_problems
from ttosc_jax.studies.benchmarks.scheduler import workload
from ttosc_jax.studies.benchmarks.timing import installed, interleave

CASES = 16


def measure(config: Config, repeats: int, *, peers: bool = True) -> dict[str, Any]:
    world = build_world(config)
    network, trainer = world.network, trainer_of(world)
    policy = trainer.policy(trainer.initial_state())
    cases = list(zip(*workload(world, CASES), strict=True))

    def in_turn(call: Callable[[np.ndarray, np.ndarray], Any]) -> Callable[[], Any]:
        cycle = itertools.cycle(cases)
        return lambda: call(*next(cycle))

    slot = {"ttosc_jax": in_turn(lambda d, f: np.asarray(schedule(network, d, f[0]).routing))}
    decision = {"ttosc_jax": in_turn(lambda _, frame: policy.deploy(frame))}
    if peers and installed("cvxpy"):
        slot["paper's stack"] = in_turn(
            lambda d, frame: [cvxpy_flows(p) for p in slot_problems(network, d, frame[0])]
        )
    if peers and installed("torch"):
        from ttosc_jax.studies.benchmarks.paper_stack import PaperStack

        stack = PaperStack(config, network)
        decision["paper's stack"] = in_turn(lambda _, frame: stack.deploy(frame[None]))
    return {"slot": interleave(slot, repeats, 0.5), "decision": interleave(decision, repeats, 0.5)}
