"""A forecast as a few slots to search on, with what each task-second counts.

Given a deployment, services do not interact. So each has loads of its own, as its tasks find them,
and a rare service gets a small weight in place of a small load.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from ttosc_jax.policies.forecast.model import Forecast

GOLDEN = 0.618


def forecast_slots(forecast: Forecast, count: int) -> tuple[Array, Array]:
    """[count, M, J] tasks and [count, J] weights: evenly spaced quantiles of each load."""
    share, steps = forecast.shares.sum(0), np.arange(count)
    quantiles = ndtri((steps + 0.5) / count).astype(np.float32)[:, None]
    load = jnp.exp(forecast.log_load[None] + jnp.sqrt(forecast.spread)[None] * quantiles)

    # A lone task comes from one cell. Spread over all, it would be split among replicas for free.
    # So each slot leans to its own part of the origins, as far as Poisson counts vary.
    origins = forecast.shares / share[None]
    part = np.argsort(steps * GOLDEN % 1)[:, None, None]  # in no order of the load
    ends = count * jnp.cumsum(origins, 0)[None] - part
    overlap = ends.clip(0, 1) - (ends - count * origins[None]).clip(0, 1)
    lean = jnp.exp(-forecast.log_load.clip(0) / 2)[None, None]
    tasks = (lean * overlap + (1 - lean) * origins[None]) * load[:, None]
    return tasks, share[None] / (count * load)
