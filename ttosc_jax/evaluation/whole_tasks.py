"""Send each task to one node, and measure its own delay: equation (4) with the load that came."""

from typing import Any

import jax
import numpy as np

from ttosc_jax.env.episode import Env, Step
from ttosc_jax.model.system import System

MODES = ("drawn", "rounded")
_delay_s = jax.jit(System.node_delay_s)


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


class WholeTasks:
    """Collects the delays of one policy's tasks, frame by frame."""

    def __init__(self, seed: int, deadline_s: float) -> None:
        self._rng, self._deadline_s = np.random.default_rng(seed), deadline_s
        self._seen: dict[str, list[tuple[np.ndarray, ...]]] = {mode: [] for mode in MODES}

    def add(self, env: Env, steps: Step) -> None:
        """A frame of each of a batch of episodes."""
        for episode in range(len(steps.observation)):
            step = jax.tree.map(lambda x, e=episode: x[e], steps)
            tasks = step.observation.swapaxes(1, 2).astype(np.int64)
            system, totals = env.system_under(step.conditions), tasks.sum((1, 2))
            for mode, seen in self._seen.items():
                flows = dispatch(mode, step.schedule.routing, tasks, self._rng)
                delay_s = np.asarray(_delay_s(system, step.serving, flows * 1.0), float)
                slot_s = (delay_s * flows).sum((1, 2, 3))[totals > 0] / totals[totals > 0]
                seen.append((slot_s, delay_s[flows > 0], flows[flows > 0]))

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
