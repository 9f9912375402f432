"""What the loss of each site would cost, under the rule by which requests are routed."""

from typing import Any

import numpy as np

from ttosc_jax.operations.advice.judge import Judge
from ttosc_jax.scenarios.splits import evenly
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.budget import out_of_time

# Entries that all losses together may judge. Beyond it they share fewer slots, and then only the
# busiest sites are tried.
MOST_ENTRIES = 2**24


def site_losses(world: World, judge: Judge, peak: np.ndarray) -> dict[str, Any]:
    """The mean delay at the `peak` with each site's replicas down. Its users still ask."""
    cells, entries = len(world.cells), judge.held.size + judge.resources.count
    slots = evenly(peak, max(MOST_ENTRIES // (cells * entries), 1))
    whole, count = judge.seen(slots), max(slots.sum(dtype=float), 1e-30)
    served = np.bincount(whole.requests.node, whole.requests.tasks, cells + 1)[:-1]
    without_s, uncarried = dict[str, float](), dict[str, float]()
    for site in np.argsort(-served, kind="stable")[: max(MOST_ENTRIES // entries, 3)].tolist():
        if out_of_time(bool(without_s), "the loss of some sites"):
            break
        seen, name = judge.without(site).seen(slots) if served[site] else whole, world.cells[site]
        without_s[name], uncarried[name] = (
            float(x.sum() / count) for x in (seen.spent_s, seen.uncarried)
        )
    return {
        "slots": len(slots),
        "estimated": len(slots) < len(peak) or len(without_s) < cells,
        "all_up_s": float(whole.spent_s.sum() / count),
        "without_s": {name: without_s[name] for name in world.cells if name in without_s},
        "uncarried_share": uncarried,
    }


def worst_loss(losses: dict[str, Any]) -> dict[str, Any]:
    site = max(
        losses["without_s"], key=lambda x: (losses["uncarried_share"][x], losses["without_s"][x])
    )
    return {
        "site": site,
        "mean_s": losses["without_s"][site],
        "uncarried_share": losses["uncarried_share"][site],
    }
