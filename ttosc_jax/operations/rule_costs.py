"""What each kind of rule costs in delay."""

from typing import Any

import jax
import numpy as np

from ttosc_jax.operations.advice.judge import request_weights
from ttosc_jax.operations.advice.weighing import mean_costs_s
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.planning.placement.planner import best_plans
from ttosc_jax.policies.interface import Context
from ttosc_jax.support.budget import out_of_time

# These searches are so many times as long as a policy's, since small differences are asked for.
LONGER = 3


def rule_costs(context: Context, deployment: np.ndarray, frame: np.ndarray) -> dict[str, Any]:
    """The best delay found for `frame` under all rules, and without each kind in turn.

    It includes any weighted energy and money. Each search starts from `deployment`. A kind for
    which no time was left has None.
    """
    system, limits = context.system, context.limits
    key, rounds = jax.random.key(context.seed), LONGER * context.effort.planner_rounds

    def delay_s(held: np.ndarray) -> float:
        return float(mean_costs_s(system, held[None], frame, tolls=False)[0])

    def searched(lifted: Limits, start: np.ndarray) -> np.ndarray:
        given = (frame[None], start[None, None], key, rounds)
        return best_plans(system, lifted, *given, weights=request_weights(frame)[None])[0]

    if not out_of_time():
        deployment = searched(limits, deployment)
    with_all_s, without_s = delay_s(deployment), dict[str, Any].fromkeys(limits.kinds)
    for kind in limits.kinds:
        if not out_of_time(what="the cost of some rules"):
            without_s[kind] = min(delay_s(searched(limits.without(kind), deployment)), with_all_s)
    return {"with_all_s": with_all_s, "without_s": without_s}
