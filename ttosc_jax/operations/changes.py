"""The way from today's deployment to the plan."""

import dataclasses
import os
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.scenarios.world import World


def list_changes(world: World, today: Any, deployment: Any) -> list[dict[str, Any]]:
    """In an order in which they can be made."""
    downloads, sizes = world.env.downloads, world.network.service_gb
    finish = downloads and np.asarray(downloads.finish(today.astype(np.float32), deployment))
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
        for m, j in _safe_order(world.network, today, deployment)
    ]


def _safe_order(
    network: Network, today: np.ndarray, wanted: np.ndarray
) -> Iterator[tuple[int, int]]:
    """A replica starts as soon as it fits. The service that can best spare one makes room."""
    now, replicas, goal = today.copy(), today.sum(0), wanted.sum(0)
    waiting = sorted(np.argwhere(wanted & ~now).tolist(), key=lambda at: network.service_gb[at[1]])
    coming = {m: [j for at, j in waiting if at == m] for m in dict.fromkeys(m for m, _ in waiting)}
    sites = sorted(coming)
    while coming:
        for m in sites:
            for j in [*coming[m]]:
                if all(size @ now[m] + size[j] <= room[m] for _, size, room in network.rooms):
                    now[m, j], replicas[j] = True, replicas[j] + 1
                    coming[m].remove(j)
                    yield m, j
        coming = {m: left for m, left in coming.items() if left}
        at, of = np.nonzero((now & ~wanted)[[*coming]])
        if not len(at):
            break
        spare = np.lexsort(
            (replicas[of], replicas[of] - goal[of], (replicas > 1)[of] | (goal == 0)[of])
        )[-1]
        m, j = [*coming][at[spare]], int(of[spare])
        now[m, j], replicas[j], sites = False, replicas[j] - 1, [m]
        yield m, j
    yield from map(tuple, np.argwhere(now != wanted).tolist())


def keeping(limits: Limits, today: np.ndarray | None, most: int) -> Limits:
    """With `most` replicas of each service that has so many `today`, as far as the rules allow.

    A service with a `min_replicas` of its own has that.
    """
    if today is None or most < 2:
        return limits
    kept = np.minimum(np.minimum((today & limits.allowed).sum(0), limits.most), most)
    kept = np.where((kept > 1) & (limits.least == 0), kept, limits.least)
    if (kept == limits.least).all():
        return limits
    try:
        return Limits(
            limits.network, dataclasses.replace(limits.rules, min_replicas=kept), limits.names
        )
    except InputError as error:
        warnings.warn(f"Not every service can keep its replicas. {error}", stacklevel=1)
        return limits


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
