"""The one deployment that suits past demand best."""

from collections.abc import Callable

import jax
import numpy as np

from ttosc_jax.core.system import System
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.planning.placement.planner import first_plans, is_batched

# It is made on this many slots. A large network gets fewer, by the entries of their routing for a
# batched search, and by those of their demand for best responses.
MOST_SLOTS, FEWEST_SLOTS = 512, 32
ROUTING_ENTRIES, DEMAND_ENTRIES = 2**20, 2**15


def fixed_plan(
    system: System, limits: Limits, history: Callable[[int], np.ndarray], rounds: int
) -> np.ndarray:
    (cells, services), batched = limits.pinned.shape, is_batched(system, limits)
    affordable = (ROUTING_ENTRIES // cells if batched else DEMAND_ENTRIES) // (cells * services)
    sample = history(min(MOST_SLOTS, max(FEWEST_SLOTS, affordable)))
    restarts = 4 if affordable >= FEWEST_SLOTS and batched else 1
    return first_plans(system, limits, sample[None], jax.random.key(0), 2 * rounds, restarts)[0]
