"""Send each task to one node, and measure its own delay: equation (4) with the load that came."""

from typing import Any

import numpy as np

from ttosc_jax.model.network import Network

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


def task_delay_s(network: Network, serving: np.ndarray, flows: np.ndarray) -> np.ndarray:
    """[K, J, M, M + 1] of each task in `flows`, with `serving` [K or 1, M, J]."""
    hosted = serving.sum(-1)[:, None, None]
    mbit, gcycles = network.task_mbit[:, None, None], network.task_gcycles[:, None, None]
    own = np.eye(network.num_cells, dtype=bool)
    rates = np.where(own, np.inf, np.maximum(network.link_mbps, 1e-12))
    load = flows[..., :-1].sum(-2, keepdims=True)
    edge_s = hosted * (mbit / rates + gcycles * load / network.cpu_ghz)
    cloud_s = mbit / network.cloud_mbps[:, None] + gcycles / network.cloud_ghz
    return np.concatenate([edge_s, np.broadcast_to(cloud_s, flows[..., :1].shape)], -1)


class WholeTasks:
    """Collects the delays of one policy's tasks, frame by frame."""

    def __init__(self, seed: int, deadline_s: float) -> None:
        self._rng, self._deadline_s = np.random.default_rng(seed), deadline_s
        self._seen: dict[str, list[tuple[np.ndarray, ...]]] = {mode: [] for mode in MODES}

    def add(
        self, network: Network, serving: np.ndarray, demand: np.ndarray, routing: np.ndarray
    ) -> None:
        tasks = demand.swapaxes(1, 2).astype(np.int64)
        totals = tasks.sum((1, 2))
        for mode, seen in self._seen.items():
            flows = dispatch(mode, routing, tasks, self._rng)
            delay_s = task_delay_s(network, serving, flows)
            slot_s = (delay_s * flows).sum((1, 2, 3))[totals > 0] / totals[totals > 0]
            seen.append((slot_s, delay_s[flows > 0], flows[flows > 0]))

    def summary(self) -> dict[str, Any]:
        """The mean is over slots, like `delay_s`. The rest is over tasks."""
        found: dict[str, Any] = {"deadline_s": self._deadline_s}
        for mode, seen in self._seen.items():
            slot_s, delay_s, counts = map(np.concatenate, zip(*seen, strict=True))
            p95, p99 = np.percentile(delay_s, [95, 99], weights=counts, method="inverted_cdf")
            # A task that ends on the deadline is not late, whatever the last bit says.
            late = counts[delay_s > self._deadline_s * (1 + 1e-9)].sum() / counts.sum()
            values = {"mean_s": slot_s.mean(), "p95_s": p95, "p99_s": p99, "late_share": late}
            found[mode] = {name: float(value) for name, value in values.items()}
        return found
