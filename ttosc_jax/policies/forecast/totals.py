"""Corrects a forecast on many cells toward the last frame, where its counts are large.

The forecaster was trained on small networks, where counts are noisy, and so it leans on older
frames. Where a count is large, as each service's total is, the older frames only lag.
"""

import jax.numpy as jnp
import numpy as np

from ttosc_jax.core.objective import per_task
from ttosc_jax.policies.forecast.memory import DECAYS, FAST, Memory
from ttosc_jax.policies.forecast.model import Forecast

# The last frame counts not at all up to the first number of cells, and fully from the second.
CELLS = (10, 50)
# A count of so many tasks in that frame weighs half. Tuned on validation demand at 300 cells.
TASKS = 4
# The same for loads, and the variance of their logarithm from one frame to the next.
LOAD_TASKS, DRIFT = 20, 0.03
# The frame is left aside if such frames have lately foretold so much worse than older averages.
WORSE = 1.15


def with_recent_totals(forecast: Forecast, memory: Memory) -> Forecast:
    trust = float(np.interp(len(forecast.shares), CELLS, (0, 1)))
    if not trust:
        return forecast
    slots, log_tasks, shares, _ = (x[FAST] for x in memory.averages)
    last, all_tasks = per_task(shares, slots), slots * jnp.exp(per_task(log_tasks, slots))
    common = memory.errors[len(DECAYS) : 2 * len(DECAYS)].sum(1)
    trusted, shares = trust * (common[FAST] <= WORSE * common.min()), forecast.shares
    for axes in ((), (0,)):  # each cell's count, and then their total
        seen, expected = (x.sum(axes, keepdims=True) for x in (last, shares))
        tasks = jnp.maximum(seen, expected) * all_tasks
        shares *= 1 + trusted * tasks / (tasks + TASKS) * (per_task(seen, expected) - 1)
    shares /= shares.sum()
    # A task always finds itself, and only the others scale.
    others = jnp.expm1(forecast.log_load.clip(0)) * per_task(shares.sum(0), forecast.shares.sum(0))
    log_load = jnp.log1p(others) + forecast.log_load.clip(max=0)
    # The loads of a busy service are as that frame's, and so is their spread but for some drift.
    first, second = per_task(memory.averages.log_load[FAST], slots * last.sum(0)[None])
    weight = trusted * tasks[0] / (tasks[0] + LOAD_TASKS) * (last.sum(0) > 0)
    spread = jnp.maximum(second - first**2, 0) + DRIFT
    return Forecast(
        shares,
        log_load + weight * (first - log_load),
        forecast.spread + weight * jnp.minimum(spread - forecast.spread, 0),
    )
