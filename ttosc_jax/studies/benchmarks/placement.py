"""Delay against time for one frame's placement: a mixed-integer solver, and our searches.

All are shown the frame, and the scheduler scores their plans on that same frame.
"""

import functools
from typing import Any

import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.core.network import Network
from ttosc_jax.core.objective import frame_delay_s
from ttosc_jax.planning.bounds.frames import lower_bound
from ttosc_jax.planning.placement.planner import plan_deployment
from ttosc_jax.routing.scheduler import schedule
from ttosc_jax.runs.policies import make_policy
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.benchmarks import mip
from ttosc_jax.studies.benchmarks.timing import installed, turn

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
        sized = config.replace(num_cells=cells, num_services=services, slots_per_frame=SLOTS)
        world = build_world(sized)
        frame = world.episodes().demand[0, 1]
        results[f"{cells} x {services}"] = _contest(world.network, frame, limit_s)
    return results


def _contest(network: Network, frame: np.ndarray, limit_s: float) -> dict[str, Any]:
    def delay_s(plan: Any) -> float:
        return float(frame_delay_s(np.asarray(schedule(network, plan, frame).delay), frame))

    curves: dict[str, list[tuple[float, float]]] = {}
    for name, efforts in ROUNDS.items():
        for rounds in efforts:
            search = functools.partial(_search, name, network, frame, rounds)
            plan = search()  # which compiles, so the next call is timed
            curves.setdefault(name, []).append((turn(search, 0)[0], delay_s(plan)))
    found: dict[str, Any] = {"curves": curves, "bound_s": float(lower_bound(network, frame))}
    if installed("pyscipopt"):
        start = _decided("popularity", network, frame)
        solved, best_s = mip.solve(network, frame, start, limit_s), delay_s(start)
        curves["SCIP"] = [(0, best_s)]
        for seconds, plan in solved.plans:
            if network.fits(plan).all() and (plan_s := delay_s(plan)) < best_s:
                curves["SCIP"].append((seconds, best_s := plan_s))
        found |= {"scip_bound_s": solved.bound_s, "limit_s": limit_s}
    return found


def _search(name: str, network: Network, frame: np.ndarray, rounds: int) -> np.ndarray:
    if name == "plan_deployment":
        return np.asarray(plan_deployment(network, frame, rounds=rounds))
    if name == "gibbs":  # from Popularity, as SCIP
        policy = make_policy(name, network, frame[None], gibbs_rounds=rounds, planner_rounds=1)
        state = policy.init()._replace(deployment=_decided("popularity", network, frame))
        return policy.step(state, frame)[1]
    return _decided(name, network, frame, planner_rounds=rounds)


def _decided(name: str, network: Network, frame: np.ndarray, **settings: Any) -> np.ndarray:
    policy = make_policy(name, network, frame[None], **settings)
    return policy.step(policy.init(), frame)[1]
