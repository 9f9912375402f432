"""The assumed values on which a plan depends.

Each is halved and doubled. It decides the plan if a new search then finds a clearly better one.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from ttosc_jax.config.scenario import Scenario
from ttosc_jax.core.network import unnamed
from ttosc_jax.operations.advice.judge import request_weights
from ttosc_jax.operations.advice.weighing import mean_costs_s
from ttosc_jax.planning.placement.planner import best_plans
from ttosc_jax.policies.interface import Context
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.budget import out_of_time

# Storage is left out: with another, the plan may not even fit, and the report has what more gains.
TRIED = ("cloud_ghz", "cloud_mbps", "link_mbps", "task_mbit", "task_gcycles", "cpu_ghz")
# A latency that is assumed to be 0 is tried at a usual round trip.
USUAL_MS = {"cloud_latency_ms": 40, "latency_ms": 10}
CLEARLY = 0.03
ROUNDS = 30


def deciding_defaults(
    world: World, context: Context, held: np.ndarray, slots: np.ndarray
) -> list[dict[str, Any]]:
    """Each with its `name`, the `factor` or `ms` tried, and the share that a new plan gains."""
    network, weights, found = world.network, request_weights(slots), list[dict[str, Any]]()

    def gain(**changed: Any) -> float:
        system = context.system._replace(network=unnamed(dataclasses.replace(network, **changed)))
        given = (slots[None], held[None, None], jax.random.key(0), ROUNDS)
        new = best_plans(system, context.limits, *given, None, weights[None])[0]
        before_s, after_s = mean_costs_s(system, np.stack([held, new]), slots)
        return float(1 - after_s / before_s) if before_s else 0.0

    named, scenario = {line.split()[0] for line in world.inventory.assumed}, world.config.scenario
    # What the user set by a flag is no default.
    assumed = (name for name in (*TRIED, *USUAL_MS) if name in named)
    tried = [name for name in assumed if getattr(scenario, name) == getattr(Scenario, name)]
    # A plan for other demand could be bettered on these slots at any value.
    anyway = gain() if tried and not out_of_time(what="the test of the defaults") else 0
    for name in tried:
        if out_of_time(what="the test of the defaults"):
            break
        if name in USUAL_MS:
            is_zero = not getattr(network, name).any()
            if is_zero and (more := gain(**{name: USUAL_MS[name]}) - anyway) > CLEARLY:
                found.append({"name": name, "ms": USUAL_MS[name], "gain": more})
            continue
        value, given = getattr(network, name), world.inventory.given.get(name, np.nan)
        # Only what a table left out is in doubt. Links by distance are all a guess.
        doubtful = np.isnan(given) if np.isnan(given).any() else True
        gains = {x: gain(**{name: np.where(doubtful, x * value, value)}) - anyway for x in (0.5, 2)}
        if gains[factor := max(gains, key=gains.__getitem__)] > CLEARLY:
            found.append({"name": name, "factor": factor, "gain": gains[factor]})
    return sorted(found, key=lambda entry: -entry["gain"])
