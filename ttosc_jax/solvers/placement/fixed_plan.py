"""The one deployment that suits past demand best."""

from collections.abc import Callable

import jax
import numpy as np

from ttosc_jax.model.system import System
from ttosc_jax.solvers.placement.pooled_start import pooled_start
from ttosc_jax.solvers.placement.search import search_frames
from ttosc_jax.solvers.placement.storage import Storage

# It is made on this many slots; a large network gets fewer.
MOST_SLOTS, FEWEST_SLOTS, SAMPLE_ENTRIES = 512, 32, 2**20
# With more cells, the search begins at `pooled_start` and not with empty servers.
FEW_CELLS = 10


def fixed_plan(
    system: System, storage: Storage, history: Callable[[int], np.ndarray], slots: int, rounds: int
) -> np.ndarray:
    cells, services = storage.sizes.shape
    affordable = SAMPLE_ENTRIES // (cells**2 * services)
    count = min(MOST_SLOTS, max(FEWEST_SLOTS, affordable))
    # On the largest networks one frame of `slots` has to do, and the planner's program serves.
    sample = history(count if affordable else slots)
    starts = np.zeros((1, 4 if affordable >= FEWEST_SLOTS else 1, cells, services), bool)
    if cells > FEW_CELLS:
        starts[0, 0] = pooled_start(system, storage, history(count))
    plans = search_frames(
        system, storage, sample[None], starts, jax.random.key(0), 2 * rounds, None
    )
    return np.asarray(plans)[0]
