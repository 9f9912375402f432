"""Tiny tasks whose best play is known. Each server has room for one of seven services."""

import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax import Network

DAY, LIGHT, HEAVY = 6, 0, 1
SEEN, SHARED = np.array([2, 3, 4]), np.array([5, 6])
# An image takes two of a frame's three slots.
SETTINGS = {"day_frames": DAY, "frames_per_episode": 2 * DAY + 1, "clock": True}
SETTINGS |= {"slot_seconds": 1, "pull_mbps": 4000}


def demand(key, frames):
    """Cell 0 asks for HEAVY in the day's last frame, and else for LIGHT. Cell 1 asks for one of
    SEEN throughout an episode. Both always ask for both of SHARED.
    """
    service = jnp.where(jnp.arange(frames) % DAY == DAY - 1, HEAVY, LIGHT)
    chosen = jnp.full(frames, jax.random.choice(key, SEEN))
    tasks = jax.nn.one_hot(jnp.stack([service, chosen], 1), 7).at[..., SHARED].set(1)
    return 10 * tasks[:, None].repeat(3, 1)


def network(task_mbit, link_mbps):
    links = np.full((2, 2), link_mbps)
    return Network([1] * 7, task_mbit, [0.01] * 7, [1, 1], [500, 500], links, [5, 5], 10)


# Server 0 has to give up LIGHT a frame early, to fetch HEAVY. Server 1 has to look at its cell.
APART = network([12, 80, 20, 20, 20, 0, 0], 0)
# Only SHARED gain, and each server has to take one of them.
LINKED = network([0, 0, 0, 0, 0, 20, 20], 1e4)
