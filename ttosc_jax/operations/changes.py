"""The way from today's deployment to the plan, and what the loss of a site would cost."""

from typing import Any

import numpy as np

from ttosc_jax.env.world import World
from ttosc_jax.evaluation.trial import Trial

# Routing entries that all losses together may take. Beyond it they share fewer slots.
LOSS_ENTRIES = 2**27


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


def site_losses(trial: Trial, deployment: np.ndarray, frames: np.ndarray) -> dict[str, Any]:
    """The last frame's delay with each site down, routed anew. `frames` repeats that frame."""
    cells, frame = len(deployment), frames[0]
    busy = np.flatnonzero(frame.any((1, 2)))
    slots = busy[-max(1, LOSS_ENTRIES // (cells**3 * deployment.shape[1])) :]
    # Unused slots are emptied and not cut, so that the compiled scheduler serves.
    frames = frames * np.isin(np.arange(len(frame)), slots)[:, None, None].astype(frames.dtype)
    delay_s = []
    for start in range(0, cells + 1, len(frames)):
        lost = start + np.arange(len(frames))  # from M on, none is
        held = deployment & (np.arange(cells) != lost[:, None])[..., None]
        result = next(trial.routed(held, frames))[0].schedule
        delay_s += (result.delay.sum(1) / max(len(slots), 1)).tolist()
    losses = dict(zip(trial.cells, delay_s, strict=False))
    return {"slots": len(slots), "all_up_s": delay_s[cells], "without_s": losses}
