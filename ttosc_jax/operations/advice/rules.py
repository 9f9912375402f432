"""The rules by which proxies route: fixed weights, as they are exported, and local first."""

from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.core.system import MASKED_S
from ttosc_jax.routing.flows import Flows
from ttosc_jax.routing.pooled.resources import Resources

# Smaller shares are a solver's rounding, and go to the origin's other destinations.
LEAST_SHARE = 1e-3
# Under local first, a site or link passes requests on from this load, to so many others at most.
FULL, MOST_PASSES = 0.9, 8


class Weights(NamedTuple):
    """The `share` of an origin's requests for a service that goes to a node. Node M is the cloud.

    Every origin and service has a row, and the rows are in order.
    """

    row: np.ndarray  # origin * J + service
    node: np.ndarray
    share: np.ndarray

    @classmethod
    def of(cls, flows: Flows, otherwise: np.ndarray) -> "Weights":
        """In the proportions of the `flows`. A row without any goes to its node in [M, J]."""
        cells, services = otherwise.shape
        rows = flows.origin.astype(np.int64) * services + flows.service
        idle = np.flatnonzero(np.bincount(rows, flows.tasks, otherwise.size) == 0)
        listed = (rows * (cells + 1) + flows.node, idle * (cells + 1) + otherwise.ravel()[idle])
        ways, way = np.unique(np.concatenate(listed), return_inverse=True)
        (row, node), largest = np.divmod(ways, cells + 1), np.zeros(otherwise.size)
        sent = np.bincount(way, np.concatenate([flows.tasks, np.ones(len(idle))]))
        np.maximum.at(largest, row, sent)
        row, node, sent = (x[sent >= LEAST_SHARE * largest[row]] for x in (row, node, sent))
        return cls(row, node, sent / np.bincount(row, sent)[row])

    def flows(self, slots: np.ndarray) -> Flows:
        slot, row = np.nonzero(by_row := slots.reshape(len(slots), -1))
        first, end = np.searchsorted(self.row, row), np.searchsorted(self.row, row, "right")
        entry = np.repeat(np.arange(len(row)), end - first)
        way = np.arange(len(entry)) + (end - (end - first).cumsum())[entry]
        origin, service = np.divmod(row[entry], slots.shape[2])
        tasks = by_row[slot, row][entry] * self.share[way]
        return Flows(slot[entry], service, origin, self.node[way], tasks)

    def without(self, site: int, held: np.ndarray, resources: Resources) -> "Weights":
        """As the proxies take a dead replica's share over: the service's others that they reach
        divide it, by their cores. The cloud gets it only when none is left.
        """
        (cells, services), lost = held.shape, self.node == site
        origin, service = np.divmod(self.row[lost], services)
        way_s = resources.idle_s(0, origin[:, None], np.arange(cells), service[:, None])[0]
        takers = held.T[service] * (way_s < MASKED_S) * resources.cores * (np.arange(cells) != site)
        takers = np.c_[takers, ~takers.any(1)]
        entry, node = np.nonzero(takers)
        share = (self.share[lost, None] * takers / takers.sum(1, keepdims=True))[entry, node]
        moved = (self.row[lost][entry], node, share)
        joined = [np.r_[kept[~lost], new] for kept, new in zip(self, moved, strict=True)]
        return Weights(*(x[np.argsort(joined[0], kind="stable")] for x in joined))


class LocalFirst(NamedTuple):
    """A request stays at its own site. In each slot, what would fill a site or link beyond `FULL`
    goes to the next fastest node that has room. The cloud gets what finds none.
    """

    held: np.ndarray
    resources: Resources

    def flows(self, slots: np.ndarray) -> Flows:
        resources, (slot, origin, service) = self.resources, np.nonzero(slots)
        left, ranked = slots[slot, origin, service].astype(float), self._ranked(slots.any(0))
        row = (slots.any(0).ravel().cumsum() - 1)[origin * slots.shape[2] + service]
        room, sent = np.full(len(slots) * resources.count, FULL), []
        for choice in ranked.T:
            at = np.flatnonzero((left > 1e-9) & (choice[row] >= 0))
            wanted = Flows(slot[at], service[at], origin[at], choice[row[at]], left[at])
            way, resource, use = resources.uses(0 * at, wanted.origin, wanted.node, wanted.service)
            place, share = wanted.slot[way] * resources.count + resource, np.ones(len(at))
            asked = np.bincount(place, use * wanted.tasks[way], len(room))
            np.minimum.at(share, way, (room.clip(0) / asked.clip(1e-30))[place] + (use == 0))
            sent.append(wanted._replace(tasks=wanted.tasks * share))
            room -= np.bincount(place, use * sent[-1].tasks[way], len(room))
            left[at] -= sent[-1].tasks
        flows = Flows.joined([*sent, Flows(slot, service, origin, 0 * slot + len(self.held), left)])
        return flows.where(flows.tasks > 1e-9)

    def without(self, site: int, held: np.ndarray, resources: Resources) -> "LocalFirst":
        return self._replace(held=held & (np.arange(len(held)) != site)[:, None])

    def _ranked(self, asked: Any) -> np.ndarray:
        """[rows, passes] the nodes that each row with demand tries in turn, and then -1."""
        cells, found = len(self.held), list[Any]()
        for origin, services in enumerate(map(np.flatnonzero, asked)):
            idle_s = np.add(
                *self.resources.idle_s(0, origin, np.arange(cells + 1), services[:, None])
            )
            idle_s[:, origin] = 0
            idle_s[:, :-1][~self.held.T[services]] = np.inf
            order = np.argsort(idle_s, 1)[:, :MOST_PASSES]
            found.append(np.where(np.take_along_axis(idle_s, order, 1) < np.inf, order, -1))
        return np.concatenate(found)
