"""The delays of single requests: their percentiles, and how full the replicas are.

A request's way is fixed. Under queues its work is exponential, and so is its wait if it has to
wait. Where requests share processors, work and waits together have the Weibull distribution of
their mean and variance. Under any other model all the requests of a flow take equally long.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import gamma

from ttosc_jax.core.objective import per_task
from ttosc_jax.core.speed import rate_of
from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.routing.pooled.delays import delays_of

PERCENTILES = {"p50_s": 0.5, "p95_s": 0.95, "p99_s": 0.99}
BISECTIONS = 22
# Shapes of Weibull's distribution, and their variances over their squared means.
SHAPES = np.geomspace(4, 0.25, 60)
SPREADS = gamma(1 + 2 / SHAPES) / gamma(1 + 1 / SHAPES) ** 2 - 1
# Flows of one way whose delays lie this close are merged.
ALIKE = 0.02


class Requests(NamedTuple):
    """Flows, each with the distribution of its requests' delay."""

    tasks: np.ndarray
    origin: np.ndarray
    service: np.ndarray
    node: np.ndarray
    fixed_s: np.ndarray
    work_s: np.ndarray  # the mean
    chance: np.ndarray  # of a wait
    wait_s: np.ndarray  # its mean, if there is one
    used: np.ndarray  # the replica's utilisation
    shape: np.ndarray  # of the work's distribution, which is exponential at 1

    @classmethod
    def of(cls, routed: Routed) -> "Requests":
        system, flows = routed.system, routed.flows
        named = (flows.tasks.astype(float), flows.origin, flows.service, flows.node)
        none = np.zeros(len(flows.tasks))
        if system.split.pool:
            fixed_s, mean_s, variance, used = delays_of(
                routed.resources, flows, len(routed.demand), steady=False
            )
            shape = np.interp(variance / mean_s.clip(1e-30) ** 2, SPREADS, SHAPES)
            return cls(*named, fixed_s, mean_s, none, none, used, shape)
        fixed_s, queued_s = routed.delay_parts_s(flows)
        if not system.checked.slot_seconds:
            return cls(*named, fixed_s + queued_s + none, none, none, none, none, none + 1)
        at = (flows.slot, np.minimum(flows.node, routed.demand.shape[1] - 1), flows.service)
        (load, speed), at_edge = (x[at] for x in routed.replicas(flows)), queued_s > 0
        rate, cores = rate_of(speed), speed.cores if system.checked.has_cores else 1
        used = load / (system.checked.slot_seconds * rate) * at_edge + none
        wait_s = 1 / (rate * (1 - used))
        work_s = np.maximum(cores, 1) / rate * at_edge + none
        chance = ((queued_s - work_s) / wait_s).clip(0, 1)
        if system.checked.has_cores:  # the work is the same one in the cloud
            in_cloud_s = system.cloud_work_s[flows.service] * ~at_edge
            fixed_s, work_s = fixed_s - in_cloud_s, work_s + in_cloud_s
        return cls(*named, fixed_s + none, work_s, chance, wait_s, used, none + 1)

    @classmethod
    def joined(cls, parts: list["Requests"]) -> "Requests":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def merged(self) -> "Requests":
        """Fewer flows with the same means, so that a long log's percentiles take little time."""
        size = (np.log1p(1e6 * self.mean_s) / ALIKE).astype(int)
        keys = (self.origin, self.service, self.node, size)
        key = np.ravel_multi_index(keys, [x.max(initial=0) + 1 for x in keys])
        _, first, group = np.unique(key, return_index=True, return_inverse=True)
        tasks = np.bincount(group, self.tasks)
        means = (per_task(np.bincount(group, self.tasks * x), tasks) for x in self[4:])
        return Requests(tasks, *(x[first] for x in self[1:4]), *means)

    @property
    def mean_s(self) -> np.ndarray:
        return self.fixed_s + self.work_s + self.chance * self.wait_s

    def later_than(self, limit_s: Any) -> np.ndarray:
        """The share of each flow."""
        if not self.work_s.any():
            return 1.0 * (self.fixed_s > limit_s)
        left_s, work_s = np.maximum(limit_s - self.fixed_s, 0), np.maximum(self.work_s, 1e-12)
        work, wait = left_s / work_s, left_s / np.maximum(self.wait_s, 1e-12)
        if not self.chance.any():
            return np.exp(-((work * gamma(1 + 1 / self.shape)) ** self.shape))
        apart = np.maximum(abs(work - wait), 1e-12)
        # The chance that the work alone is in time, but not after a wait.
        between = work * np.exp(-np.minimum(work, wait)) * -np.expm1(-apart) / apart
        return np.exp(-work) + self.chance * between

    def percentile_s(self, share: float, group: np.ndarray, count: int) -> np.ndarray:
        """[count] of each `group` of flows, and 0 where it has none."""
        allowed, high_s = (1 - share) * np.bincount(group, self.tasks, count), np.zeros(count)
        latest_s = self.fixed_s + 24 * (self.work_s + self.wait_s * (self.chance > 0))
        np.maximum.at(high_s, group, latest_s * (1 + 1e-9))
        low_s = 1e-9 * high_s
        for _ in range(BISECTIONS):
            middle_s = np.sqrt(low_s * high_s)
            over = (
                np.bincount(group, self.tasks * self.later_than(middle_s[group]), count) > allowed
            )
            low_s, high_s = np.where(over, middle_s, low_s), np.where(over, high_s, middle_s)
        return high_s

    def by(self, group: np.ndarray, count: int) -> list[dict[str, float] | None]:
        """The mean and the percentiles of each group, if it has requests."""
        tasks = np.bincount(group, self.tasks, count)
        found = {"mean_s": per_task(np.bincount(group, self.tasks * self.mean_s, count), tasks)}
        found |= {name: self.percentile_s(x, group, count) for name, x in PERCENTILES.items()}
        return [
            {n: float(x[i]) for n, x in found.items()} if tasks[i] else None for i in range(count)
        ]


class Tails:
    """Collects one policy's flows, frame by frame."""

    def __init__(self, deadline_s: float) -> None:
        self._deadline_s, self._seen = deadline_s, list[Requests]()

    def add(self, routed: Routed) -> None:
        self._seen.append(Requests.of(routed))

    def summary(self) -> dict[str, Any]:
        """All are over tasks. The utilisation is what those at the edge find."""
        seen = Requests.joined(self._seen)
        at_edge, everyone = seen.tasks * (seen.used > 0), 0 * seen.service
        # A task that ends on the deadline is not late, whatever the last bit says.
        late = seen.later_than(self._deadline_s * (1 + 1e-6))
        return {
            "utilisation": float(per_task(at_edge @ seen.used, at_edge.sum())),
            "max_utilisation": float(seen.used.max()),
            "p95_s": float(seen.percentile_s(0.95, everyone, 1)[0]),
            "p99_s": float(seen.percentile_s(0.99, everyone, 1)[0]),
            "deadline_s": self._deadline_s,
            "late_share": float(seen.tasks @ late / seen.tasks.sum()),
        }
