"""Delay against time for one frame's placement: a mixed-integer solver, and our searches.

All are shown the frame, and the scheduler scores their plans on that same frame.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.env.world import build_world
from ttosc_jax.model.network import Network
from ttosc_jax.model.objective import frame_delay_s
from ttosc_jax.runs.policies import make_policy
from ttosc_jax.solvers.bounds.frames import lower_bound
from ttosc_jax.solvers.placement.planner import plan_deployment
from ttosc_jax.solvers.routing.scheduler import schedule
from ttosc_jax.studies.benchmarks import mip
from ttosc_jax.studies.benchmarks.timing import installed, interleave

SIZES = ((3, 8), (5, 20), (12, 40))
# The program grows with the slots, so a short frame gives the solver its best chance.
SLOTS = 3
ROUNDS = {
    "gibbs": (30, 300, 3000),
    "planner": (3, 10, 100),
    "pretrained": (3, 10, 30),
    "plan_deployment": (10, 100, 300),
}


def measure(config: Config, limit_s: float) -> dict[str, Any]:
    results = {}
    for cells, services in SIZES:
        world = build_world(
            config.replace(num_cells=cells, num_services=services, slots_per_frame=SLOTS)
        )
        results[f"{cells} x {services}"] = _contest(
            world.network, world.episodes().demand[0, 1], limit_s
        )
    return results


def _contest(network: Network, frame: np.ndarray, limit_s: float) -> dict[str, Any]:
    def delay_s(plan: Any) -> float:
        return float(frame_delay_s(np.asarray(schedule(network, plan, frame).delay), frame))

    curves: dict[str, list[tuple[float, float]]] = {}
    for name, efforts in ROUNDS.items():
        for rounds in efforts:
            plans: list[Any] = []
            search = functools.partial(_search, name, network, frame, rounds, plans.append)
            # The first call compiles, so one more is timed.
            seconds = interleave({name: search}, 1, 0)[name]["median_s"]
            curves.setdefault(name, []).append((seconds, delay_s(plans[-1])))
    found: dict[str, Any] = {"curves": curves, "bound_s": float(lower_bound(network, frame))}
    if installed("pyscipopt"):
        start = _decided("popularity", network, frame)
        solved, best_s = mip.solve(network, frame, start, limit_s), delay_s(start)
        curves["SCIP"] = [(0, best_s)]
        for seconds, plan in solved.plans:
            if network.fits(plan).all() and (own_s := delay_s(plan)) < best_s:
                curves["SCIP"].append((seconds, best_s := own_s))
        found |= {"scip_bound_s": solved.bound_s, "limit_s": limit_s}
    return found


def _search(
    name: str, network: Network, frame: np.ndarray, rounds: int, keep: Callable[[Any], None]
) -> None:
    if name == "plan_deployment":
        keep(np.asarray(plan_deployment(network, frame, rounds=rounds)))
    elif name == "gibbs":  # from Popularity, as SCIP
        policy = make_policy(name, network, frame[None], gibbs_rounds=rounds, planner_rounds=1)
        state = policy.init()._replace(deployment=_decided("popularity", network, frame))
        keep(policy.step(state, frame)[1])
    else:
        keep(_decided(name, network, frame, planner_rounds=rounds))


def _decided(name: str, network: Network, frame: np.ndarray, **settings: Any) -> np.ndarray:
    policy = make_policy(name, network, frame[None], **settings)
    return policy.step(policy.init(), frame)[1]
