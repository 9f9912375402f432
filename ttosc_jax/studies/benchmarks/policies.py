"""How good and fast `pretrained` is on demand that it never saw, and what its learning earns."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.planning.placement.planner import plan_deployment
from ttosc_jax.policies.forecast.memory import DECAYS, FAST
from ttosc_jax.policies.forecast.model import untrained
from ttosc_jax.policies.forecasting import Pretrained
from ttosc_jax.policies.interface import named_policy
from ttosc_jax.runs.assembly import context_of, trial_of
from ttosc_jax.scenarios.world import World
from ttosc_jax.studies.benchmarks import unseen
from ttosc_jax.studies.benchmarks.timing import interleave

POLICIES = ("static", "last_frame", "pretrained", "planner")
TIMING_TURNS = 2


def measure(config: Config, logs: Sequence[str]) -> dict[str, Any]:
    """On the `logs`, or without any on the unseen networks."""
    if logs:
        return {name: contest(world) for name, world in unseen.logs(config, logs)}
    worlds = unseen.worlds(config)
    return {name: contest(world) | {"times": _times(world)} for name, world in worlds}


def contest(world: World) -> dict[str, Any]:
    """Of the moving averages, the one that is best on this world's validation demand plays."""
    earlier = world.changed(split="validation")
    trial = trial_of(earlier, context := context_of(earlier))
    name, average = min(
        moving_averages().items(),
        key=lambda item: trial.play(item[0], Pretrained(context, item[1])).delay_s.mean(),
    )
    trial = trial_of(world, context := context_of(world))
    policies = {name: named_policy(name, context) for name in POLICIES} | {
        "untrained": Pretrained(context, untrained(jax.random.key(0))),
        "moving average": Pretrained(context, average),
    }
    delay_s = {
        name: float(trial.play(name, each).delay_s.mean()) for name, each in policies.items()
    }
    return {"delay_s": delay_s, "moving_average": name}


def moving_averages() -> dict[str, Any]:
    """Weights under which the forecaster ignores its inputs, and takes the average of one decay."""
    found, count = {}, len(DECAYS)
    for at, pooled in itertools.product(range(FAST, count), (False, True)):
        weights = jax.tree.map(np.array, untrained(jax.random.key(0)))
        shares, loads = (weights["params"][f"{x}_out"]["bias"] for x in ("shares", "loads"))
        shares[:-1] = loads[:-2] = -30
        # A little of the flat guess, so that no service is ruled out.
        shares[[at, count + at, -2]] = 0, 0 if pooled else -30, -5
        loads[[at, count + at]] = 0
        found[f"decay {DECAYS[at]:g}" + ", half pooled over cells" * pooled] = weights
    return found


def _times(world: World) -> dict[str, Any]:
    """One decision at a time, along an episode."""
    policy, frames = named_policy("pretrained", context_of(world)), world.episodes().demand[0]
    state, coming = policy.init(), itertools.cycle(frames)

    def step() -> Any:
        nonlocal state
        state, deployment = policy.step(state, next(coming))
        return deployment

    search = {"plan_deployment": lambda: plan_deployment(world.network, frames[0])}
    return interleave({"pretrained": step} | search, TIMING_TURNS)
