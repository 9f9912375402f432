"""Local search where services share cores and links.

At the prices of the present routing, placement is a facility location problem. The objective is
convex, so a move gains at most what it does at those prices. The most promising moves, and runs of
them, are then routed and judged. One routing serves all the slots, as a proxy's weights do.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from ttosc_jax.core.objective import per_task
from ttosc_jax.core.system import System
from ttosc_jax.planning.placement.facilities import Facilities
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.routing.pooled.resources import Resources, Rows
from ttosc_jax.routing.pooled.weights import Rival, best_weights, condensed, costs_by_node
from ttosc_jax.support.budget import out_of_time

TOLERANCE = 1e-4
# A move that removes a replica has to gain this share of a site's part of the delay. One that only
# adds has to gain a hundredth of that.
WORTHWHILE = 2e-3
# Deployments that are judged together, and the slots that they are judged on. With more than so
# many origins with demand, there are fewer of both, and each round counts for more.
BATCH, MOST_SLOTS, FEW_ROWS = 6, 16, 100
# So many batches are judged on any network, before an empty start counts as searched.
FIRST_BATCHES = 6
# A run of moves is judged after so many waves, in each of which no site or service moves twice.
WAVES = (1, 3, 9, 27)


def priced_search(
    system: System,
    limits: Limits,
    slots: np.ndarray,
    weights: np.ndarray,
    start: np.ndarray,
    worth: np.ndarray,
    holding_s: np.ndarray,
    rounds: int,
) -> np.ndarray:
    """[M, J] for `slots` [S, M, J], with the other arguments as in `best_plans`."""
    held, resources = limits.mended(start), Resources(system)
    counts = per_task((slots.sum(1) * weights).sum(1, float), slots.sum((1, 2), float))
    if not (total := counts @ slots.sum((1, 2), float)):
        return held
    size = max(slots.any(0).sum() / FEW_ROWS, 1)
    slots, counts = condensed(slots, counts, max(round(MOST_SLOTS / size), 2))
    rows, holding_s, batch = Rows.of(slots[None]), holding_s / total, BATCH // min(round(size), 2)
    rounds = max(round(rounds / size), 1 if start.any() else FIRST_BATCHES)

    def judged(tried: np.ndarray, rival: Rival | None = None) -> tuple[np.ndarray, np.ndarray]:
        # Until its images have arrived, a deployment serves without them.
        coming, count = tried & (worth < 1), len(tried)
        both = np.concatenate([tried, tried & ~coming]) if coming.any() else tried
        demand = np.broadcast_to(slots, (len(both), *slots.shape))
        found = best_weights(system, both, demand, counts, None, TOLERANCE, rival)
        wait = per_task((coming * (1 - worth)).sum((1, 2)), coming.sum((1, 2)))
        value = (1 - wait) * found.objective_s[:count] + wait * found.objective_s[-count:]
        return value + (tried * holding_s).sum((1, 2)), found.prices

    (value,), prices = judged(held[None])
    seen, task_worth, spent = {held.tobytes()}, (counts / total)[None], 0

    def is_spent() -> bool:
        return spent >= rounds or out_of_time(spent > 1)

    while not is_spent():
        table = np.concatenate([*costs_by_node(resources, rows, task_worth, prices)])
        idle = np.concatenate([*costs_by_node(resources, rows, task_worth, 0 * prices, held[None])])
        least = WORTHWHILE * idle.min(1).sum() / len(held)
        proposals = _proposals(Facilities(limits, table, rows.service, holding_s, least), held)
        fresh = (x for x in proposals if (key := x.tobytes()) not in seen and not seen.add(key))  # type: ignore[func-returns-value]
        while True:
            if not len(tried := np.array([*itertools.islice(fresh, batch)])) or is_spent():
                return held
            values, each = judged(tried, Rival(np.inf if (worth < 1).any() else value, prices))
            # Each change has a small price, so none is made for nothing.
            best = (values + least / 100 * (tried ^ held).sum((1, 2))).argmin()
            if values[best] < value - (least if (held > tried[best]).any() else least / 100):
                held, value, prices, spent = tried[best], values[best], each[[best]], spent + 1
                break
            spent += len(tried)
    return held


def _proposals(facilities: Facilities, held: np.ndarray) -> Iterator[np.ndarray]:
    """Runs of moves first, and then single ones."""
    limits, singles, run = facilities.limits, facilities.moves(held), held
    for wave in range(1, WAVES[-1] + 1):
        before, sites, services = run, set[int](), set[int]()
        for move in singles if wave == 1 else facilities.moves(run):
            at, of = zip(*move.pairs, strict=True)
            apart = sites.isdisjoint(at) and services.isdisjoint(of)
            if apart and limits.changes_left(then := move.made(run)) >= 0:
                run, sites, services = then, sites | {*at}, services | {*of}
        if wave in WAVES or run is before:
            yield run
        if run is before:
            break
    yield from (x for x in (move.made(held) for move in singles) if limits.changes_left(x) >= 0)
