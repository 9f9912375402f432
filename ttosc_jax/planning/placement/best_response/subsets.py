"""A knapsack with several resources: greedy, then exhaustive on the items near the cut-off."""

import functools

import numpy as np

# So many items near the cut-off are tried in every combination.
CORE = 12


def best_subset(values: np.ndarray, uses: np.ndarray, room: np.ndarray, count: int) -> np.ndarray:
    """Indices of at most `count` items with `values` [N] above 0, whose `uses` [R, N] fit [R]."""
    items = np.flatnonzero((values > 0) & (uses <= room[:, None]).all(0))
    top = items[np.argsort(-values[items])[:count]]
    if (uses[:, top].sum(1) <= room).all():
        return top
    shares = (uses[:, items] / np.maximum(room, 1e-30)[:, None]).sum(0) + 1e-12
    for place in (0, 1 / count):  # a place has a price only where places run out
        order = items[np.argsort(-values[items] / (shares + place))]
        fitting = int((uses[:, order].cumsum(1) <= room[:, None]).all(0).sum())
        if fitting < count:
            break
    sure = max(0, min(min(fitting, count) - CORE // 3, len(order) - CORE))
    uses, room = np.r_[uses, [np.ones(len(values))]], np.append(room, count)
    left = room - uses[:, order[:sure]].sum(1)
    rest = order[sure:][(uses[:, order[sure:]] <= left[:, None]).all(0)]
    core = every_subset(values, uses, left, rest[:CORE])
    assert core is not None
    chosen, rest = [*order[:sure], *core], rest[CORE:]
    left = left - uses[:, core].sum(1)
    while len(rest := rest[(uses[:, rest] <= left[:, None]).all(0)]):
        chosen, left, rest = [*chosen, rest[0]], left - uses[:, rest[0]], rest[1:]
    return np.array(chosen, int)


def every_subset(
    values: np.ndarray, uses: np.ndarray, room: np.ndarray, items: np.ndarray
) -> np.ndarray | None:
    """The best subset of a few `items`, if any fits. Values and uses may have either sign."""
    table = _subsets(len(items))
    fits = (uses[:, items] @ table <= room[:, None]).all(0)
    best = np.where(fits, values[items] @ table, -np.inf).argmax()
    return items[table[:, best] > 0] if fits[best] else None


@functools.cache
def _subsets(count: int) -> np.ndarray:
    return (np.arange(2**count) >> np.arange(count)[:, None] & 1).astype(float)
