"""The assumed values on which a plan depends.

Each is halved and doubled. It decides the plan if a new search then finds a clearly better one.
"""

import dataclasses
from typing import Any

import jax
import numpy as np

from ttosc_jax.env.world import World
from ttosc_jax.model.network import fields_of
from ttosc_jax.operations.advice.judge import request_weights
from ttosc_jax.policies.interface import Context
from ttosc_jax.solvers.placement.planner import best_plans
from ttosc_jax.solvers.routing.batches import route_slots
from ttosc_jax.support.budget import out_of_time

# Storage is left out: with another, the plan may not even fit, and the report has what more gains.
TRIED = ("cloud_ghz", "cloud_mbps", "link_mbps", "task_mbit", "task_gcycles", "cpu_ghz")
CLEARLY = 0.03
ROUNDS = 30


def deciding_defaults(
    world: World, context: Context, held: np.ndarray, slots: np.ndarray
) -> list[dict[str, Any]]:
    """Each with its `name`, the `factor` on it, and the `gain` of planning anew, as a share."""
    network, weights, found = context.system.network, request_weights(slots), []

    def gain(**changed: Any) -> float:
        system = context.system._replace(network=dataclasses.replace(network, **changed))
        given = (slots[None], held[None, None], jax.random.key(0), ROUNDS)
        new = best_plans(system, context.limits, *given, None, weights[None])[0]
        both = np.stack([held, new]).repeat(len(slots), 0)
        cost = route_slots(system, both, np.concatenate([slots, slots])).cost
        before_s, after_s = cost.reshape(2, -1).sum(1, dtype=float)
        return float(1 - after_s / before_s) if before_s else 0.0

    named = {line.split()[0] for line in world.inventory.assumed}
    tried = [name for name in TRIED if name in named and name in fields_of(network)]
    # A plan for other demand could be bettered on these slots at any value.
    anyway = gain() if tried and not out_of_time(what="the test of the defaults") else 0
    for name in tried:
        if out_of_time(what="the test of the defaults"):
            break
        value, given = getattr(network, name), world.inventory.given.get(name, np.nan)
        # Only what a table left out is in doubt. Links by distance are all a guess.
        doubtful = np.isnan(given) if np.isnan(given).any() else True
        gains = {x: gain(**{name: np.where(doubtful, x * value, value)}) - anyway for x in (0.5, 2)}
        if gains[factor := max(gains, key=gains.__getitem__)] > CLEARLY:
            found.append({"name": name, "factor": factor, "gain": gains[factor]})
    return sorted(found, key=lambda own: -own["gain"])
