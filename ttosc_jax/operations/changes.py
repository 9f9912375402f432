"""The way from today's deployment to the plan."""

from typing import Any

import numpy as np

from ttosc_jax.env.world import World


def list_changes(world: World, today: Any, deployment: Any) -> list[dict[str, Any]]:
    """For each site what to remove, then what to pull in the order of pulling."""
    downloads, sizes = world.env.downloads, world.network.service_gb
    finish = downloads and np.asarray(downloads.finish(today.astype(np.float32), deployment))
    changed = sorted(
        np.argwhere(today != deployment).tolist(),
        key=lambda at: (at[0], deployment[*at], sizes[at[1]]),
    )
    return [
        {
            "site": world.cells[m],
            "action": "pull" if deployment[m, j] else "remove",
            "service": world.services[j],
            "size_gb": float(sizes[j]),
            "arrives_s": None
            if finish is None or today[m, j]
            else round(float(finish[m, j]) * world.config.log.slot_seconds, 3),
        }
        for m, j in changed
    ]
