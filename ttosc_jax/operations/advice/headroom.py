"""How far the peak's demand can grow, under the exported weights, before a service breaks.

It breaks when its 95th percentile passes its target, or without one has doubled, or when something
on its way is over its capacity.
"""

import functools
from typing import Any

import numpy as np

from ttosc_jax.operations.advice.judge import Judge
from ttosc_jax.operations.advice.weighing import least_that
from ttosc_jax.scenarios.world import World

MOST_GROWTH, BISECTIONS = 16.0, 9


def headroom(world: World, judge: Judge, peak: np.ndarray, targets_s: np.ndarray) -> dict[str, Any]:
    """The `growth` as a factor, and the `service`, `site` and `cause`. None up to `MOST_GROWTH`."""
    services, now = len(targets_s), judge.seen(peak).requests
    now_s = now.percentile_s(0.95, now.service, services)
    # One that misses its target already is named elsewhere, and would hide the next to break.
    has_target = (now_s <= targets_s) & (targets_s < np.inf)
    limit_s = np.where(has_target, targets_s, 2 * now_s).clip(1e-12)

    @functools.cache
    def broken(growth: float) -> dict[str, Any]:
        seen = (grown := judge.seen(growth * peak)).requests
        over = seen.percentile_s(0.95, seen.service, services) / limit_s
        if grown.overloaded[judge.resources.cloud]:
            sent = np.bincount(seen.service, seen.tasks * (seen.node == len(world.cells)))
            return {"service": world.services[sent.argmax()], "site": None, "cause": "cloud"}
        service = int(over.argmax())
        if grown.overloaded.any():
            site = judge.resources.named(int(grown.fullest.argmax()))[1] or 0
            return {"service": world.services[service], "site": world.cells[site], "cause": "full"}
        if over.max() <= 1:
            return {}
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
