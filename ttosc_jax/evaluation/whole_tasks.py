"""Delays when each task goes whole to one node: equation (4), with the load that really came."""

from typing import Any

import numpy as np

from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.routing.flows import Flows

MODES = ("drawn", "rounded")


def dispatch(
    mode: str, routing: np.ndarray, tasks: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """[..., nodes] whole flows that sum to `tasks` [...], and use only nodes with a share."""
    shares = np.maximum(routing.astype(float), 0)
    shares /= shares.sum(-1, keepdims=True)
    if mode == "drawn":
        return rng.multinomial(tasks, shares)
    # Each flow is rounded down, and the largest remainders take the tasks that are left.
    exact = shares * tasks[..., None]
    flows = np.floor(exact).astype(np.int64)
    rank = np.argsort(np.argsort(flows - exact, -1, kind="stable"), -1)
    return flows + (rank < (tasks - flows.sum(-1))[..., None])


def _by_origin(flows: Flows, shape: tuple[int, ...]) -> tuple[Any, np.ndarray, np.ndarray]:
    """The slot, service and origin of each row with tasks, and its nodes and flows side by side."""
    slots, cells, services = shape
    ways, way = np.unique(
        np.ravel_multi_index(flows[:4], (slots, services, cells, cells + 1)), return_inverse=True
    )
    rows, first, row = np.unique(ways // (cells + 1), return_index=True, return_inverse=True)
    place = np.arange(len(ways)) - first[row]
    nodes, tasks = (np.zeros((len(rows), place.max(initial=0) + 1), kind) for kind in (int, float))
    nodes[row, place] = ways % (cells + 1)
    tasks[row, place] = np.bincount(way, flows.tasks, len(ways))
    return np.unravel_index(rows, (slots, services, cells)), nodes, tasks


class WholeTasks:
    """Collects the delays of one policy's tasks, frame by frame."""

    def __init__(self, seed: int, deadline_s: float) -> None:
        self._rng, self._deadline_s = np.random.default_rng(seed), deadline_s
        self._seen: dict[str, list[tuple[np.ndarray, ...]]] = {mode: [] for mode in MODES}

    def add(self, routed: Routed) -> None:
        (slot, service, origin), nodes, shares = _by_origin(routed.flows, routed.demand.shape)
        tasks = routed.demand[slot, origin, service].astype(np.int64)
        totals = routed.demand.sum((1, 2))
        for mode, seen in self._seen.items():
            row, place = np.nonzero(sent := dispatch(mode, shares, tasks, self._rng))
            flows = Flows(slot[row], service[row], origin[row], nodes[row, place], sent[row, place])
            delay_s = routed.delay_s(flows)
            slot_s = np.bincount(flows.slot, delay_s * flows.tasks, len(totals))
            seen.append((slot_s[totals > 0] / totals[totals > 0], delay_s, flows.tasks))

    def summary(self) -> dict[str, Any]:
        """The mean is over slots, like `delay_s`. The rest is over tasks."""
        found: dict[str, Any] = {"deadline_s": self._deadline_s}
        for mode, seen in self._seen.items():
            slot_s, delay_s, counts = map(np.concatenate, zip(*seen, strict=True))
            p95, p99 = np.percentile(delay_s, [95, 99], weights=counts, method="inverted_cdf")
            # A task that ends on the deadline is not late, whatever the last bit says.
            late = counts[delay_s > self._deadline_s * (1 + 1e-6)].sum() / counts.sum()
            values = {"mean_s": slot_s.mean(), "p95_s": p95, "p99_s": p99, "late_share": late}
            found[mode] = {name: float(value) for name, value in values.items()}
        return found
