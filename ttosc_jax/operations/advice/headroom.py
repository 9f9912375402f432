"""How far the peak's demand can grow before the first service breaks.

Routing never overloads a replica, but sends the rest further away. So a service counts as broken
when its 95th percentile passes its target, or without one has doubled, or when the cloud is full.
"""

import functools
from typing import Any

import numpy as np

from ttosc_jax.evaluation.tails import Requests
from ttosc_jax.operations.advice.judge import Judge, in_cloud, least_that
from ttosc_jax.scenarios.world import World

MOST_GROWTH, BISECTIONS = 16.0, 7


def headroom(world: World, judge: Judge, peak: np.ndarray, targets_s: np.ndarray) -> dict[str, Any]:
    """The `growth` as a factor, and the `service`, `site` and `cause`. None up to `MOST_GROWTH`."""
    services, now = len(targets_s), Requests.of(judge.routed(peak))
    now_s = now.percentile_s(0.95, now.service, services)
    # One that misses its target already is named elsewhere, and would hide the next to break.
    has_target = now_s <= targets_s
    limit_s = np.where(has_target, targets_s, 2 * now_s).clip(1e-12)

    @functools.cache
    def broken(growth: float) -> dict[str, Any]:
        seen = Requests.of(routed := judge.routed(np.float32(growth) * peak))
        over = seen.percentile_s(0.95, seen.service, services) / limit_s
        if judge.capacity is not None and in_cloud(routed).mean() > judge.capacity:
            sent = np.bincount(seen.service, seen.tasks * (seen.node == len(world.cells)))
            return {"service": world.services[sent.argmax()], "site": None, "cause": "cloud"}
        if over.max() <= 1:
            return {}
        service = int(over.argmax())
        late = seen.tasks * seen.later_than(limit_s[service]) * (seen.service == service)
        return {
            "service": world.services[service],
            "site": world.cells[np.bincount(seen.origin, late).argmax()],
            "cause": "target" if has_target[service] else "doubled",
        }

    if not (broken(1.0) or broken(MOST_GROWTH)):
        return {"growth": None, "tried": MOST_GROWTH}
    growth = 1.0 if broken(1.0) else least_that(broken, 1.0, MOST_GROWTH, BISECTIONS)
    return {"growth": growth} | broken(growth)
