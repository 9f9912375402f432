"""Judges one deployment under one routing rule, with every image in place."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.core.objective import per_task
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.system import System
from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.evaluation.tails import PERCENTILES, Requests
from ttosc_jax.model.pool import Pool
from ttosc_jax.operations.advice.rules import LocalFirst, Weights
from ttosc_jax.routing.flows import Flows
from ttosc_jax.routing.pooled.resources import Resources

ENTRIES_AT_ONCE = 2**20


def request_weights(slots: np.ndarray) -> np.ndarray:
    """[S, J] under which every request counts alike."""
    return np.full(slots.shape[::2], per_task(1.0, slots.sum()), np.float32)


class Seen(NamedTuple):
    """What happens over S slots."""

    requests: Requests
    spent_s: np.ndarray  # [S] the seconds of all requests
    objective_s: float  # their mean, with any weighted charges
    to_cloud: np.ndarray  # [S] requests
    uncarried: np.ndarray  # [S] requests beyond the capacity of something on their way
    fullest: np.ndarray  # [R] each resource's highest load
    fullest_at: np.ndarray  # [R] and its slot
    overloaded: np.ndarray  # [R] the slots in which it is over its capacity

    @property
    def overall(self) -> dict[str, Any]:
        seen = self.requests
        found = seen.by(0 * seen.service, 1)[0] or dict.fromkeys(("mean_s", *PERCENTILES), 0)
        return found | {"uncarried_share": float(per_task(self.uncarried.sum(), seen.tasks.sum()))}


@dataclasses.dataclass(frozen=True)
class Judge:
    system: System
    pool: Pool  # the system's; or else what capacities are measured by
    held: np.ndarray  # [M, J]
    shares: Shares | None  # [1, M, J]
    rule: Weights | LocalFirst | None = None

    @functools.cached_property
    def resources(self) -> Resources:
        share = (self.shares or Shares.equal(self.held[None])).cpu
        return Resources(self.system, np.broadcast_to(share, (2**31, *self.held.shape)), self.pool)

    def under(self, rule: Weights | LocalFirst) -> "Judge":
        return dataclasses.replace(self, rule=rule)

    def local_first(self) -> "Judge":
        return self.under(LocalFirst(self.held, self.resources))

    def without(self, site: int) -> "Judge":
        assert self.rule
        return self.under(self.rule.without(site, self.held, self.resources))

    def routed(self, slots: np.ndarray) -> Routed:
        assert self.rule
        slots = slots.astype(np.float32)
        return Routed.by(self.rule.flows(slots), self.system, self.held, slots, self.shares)

    def seen(self, slots: np.ndarray) -> Seen:
        resources, parts, charged_s = self.resources, list[Any](), 0.0
        fullest, (fullest_at, overloaded) = (
            np.zeros(resources.count),
            np.zeros((2, resources.count), int),
        )
        for first, routed in self._in_pieces(slots):
            flows, requests, count = routed.flows, Requests.of(routed), len(routed.demand)
            loads = resources.loads(flows, count)
            if not self.system.checked.slot_seconds:  # then a replica has no limit
                loads[:, : resources.cloud] = 0
            fullest_at = np.where(loads.max(0) > fullest, first + loads.argmax(0), fullest_at)
            fullest, overloaded = np.maximum(fullest, loads.max(0)), overloaded + (loads > 1).sum(0)
            each = (requests.mean_s, flows.node == len(self.held), _excess(resources, flows, loads))
            parts.append(
                [
                    requests.merged(),
                    *(np.bincount(flows.slot, flows.tasks * x, count) for x in each),
                ]
            )
            charged_s += (
                flows.tasks * resources.charged_s(flows.origin, flows.node, flows.service)
            ).sum()
        merged, *by_slot = zip(*parts, strict=True)
        spent_s, to_cloud, uncarried = map(np.concatenate, by_slot)
        objective_s = per_task(spent_s.sum() + charged_s, slots.sum(dtype=float))
        holding_s = self.system.holding_s(request_weights(slots))
        objective_s += 0 if holding_s is None else (self.held * holding_s).sum()
        facts = (to_cloud, uncarried, fullest, fullest_at, overloaded)
        return Seen(Requests.joined([*merged]).merged(), spent_s, float(objective_s), *facts)

    def _in_pieces(self, slots: np.ndarray) -> Iterator[tuple[int, Routed]]:
        size = max(ENTRIES_AT_ONCE // (self.held.size + self.resources.count), 1)
        for first in range(0, len(slots), size):
            yield first, self.routed(slots[first : first + size])


def _excess(resources: Resources, flows: Flows, loads: np.ndarray) -> np.ndarray:
    """The share of each flow that the fullest resource on its way cannot carry."""
    fullest = np.ones(len(flows.tasks))
    if loads.max(initial=0) > 1:
        way, resource, use = resources.uses(flows.slot, flows.origin, flows.node, flows.service)
        np.maximum.at(fullest, way, loads[flows.slot[way], resource] * (use > 0))
    return 1 - 1 / fullest
