"""The way from today's deployment to the plan."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np

from ttosc_jax.core.errors import InputError
from ttosc_jax.scenarios.world import World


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


def read_today(world: World, paths: Any, say: Callable[[str], None]) -> np.ndarray:
    from ttosc_jax.inputs.network_tables import read_deployment

    paths = list(paths) if isinstance(paths, list | tuple) else [paths]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise InputError(f"today must name a table of sites and services, got {paths!r}.")
    paths, network = list(map(os.fspath, paths)), world.network
    today, unused = read_deployment(paths, world.config.files, world.cells, world.services)
    for line in unused:
        say(line)
    for site in np.flatnonzero(today @ network.service_gb > network.room_gb)[:1]:
        raise InputError(
            f"{', '.join(paths)} puts {today[site] @ network.service_gb:.4g} GB on "
            f"{world.cells[site]!r}, which holds {network.storage_gb[site]:.4g} GB. Give the true "
            "storage in --sites or --storage-gb, and the true sizes in --services."
        )
    return today
