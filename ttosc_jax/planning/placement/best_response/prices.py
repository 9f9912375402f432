"""What one more task costs at each origin, under a deployment that changes a server at a time.

A replica's offer to an entry is the way there plus the replica's marginal delay. The scheduler
gives exact offers. Until it runs again, they follow each change by estimates.
"""

from typing import NamedTuple

import numpy as np

from ttosc_jax.planning.placement.best_response.entries import Entries, ranges
from ttosc_jax.routing.batches import route_slots
from ttosc_jax.routing.flows import Flows

# Offers that are compared at once, which limits memory.
OFFERS_AT_ONCE = 2**20


class Served(NamedTuple):
    """The flows into one server."""

    entry: np.ndarray
    tasks: np.ndarray
    ease: np.ndarray  # their part of the replica's
    shift_s: np.ndarray  # the entry's, when these were found


class Prices:
    """Unless replicas are `congested`, their queues are left out and no routing is solved."""

    def __init__(self, entries: Entries, congested: bool) -> None:
        self.entries, self.congested, cells = entries, congested, entries.cells
        self.held = np.zeros((cells, entries.services), bool)
        self.hosted = np.zeros(cells, int)
        # The two best offers [2, entries], and their servers. Server M stands for none.
        self.offer_s = np.full((2, len(entries)), np.inf)
        self.server = np.full((2, len(entries)), cells)
        # By entry: how far all offers have moved, the tasks in the cloud, and its part of the
        # `Curves.ease` of the replicas that serve it.
        self.shift_s, self.in_cloud, self.ease = np.zeros((3, len(entries)))
        # Of each replica [M + 1, columns].
        shape = (3, cells + 1, entries.slots * entries.services * congested)
        self.level_s, self.replica_ease, self.load = np.zeros(shape, np.float32)
        self.served: dict[int, Served] = {}

    def reset(self, held: np.ndarray) -> None:
        """Exact prices for this deployment."""
        changed = (held != self.held) | (held & (held.sum(1) != self.hosted)[:, None])
        self.held, self.hosted = held.copy(), held.sum(1)
        if self.congested:
            self._route()
        services = np.flatnonzero(changed.any(0) | self.congested)
        self.compare(self.entries.with_services(services))

    def delays(self) -> tuple[np.ndarray, np.ndarray]:
        """Of exact prices: each cell's part of the delay [M], and the used links [2, L]."""
        entries, cells = self.entries, self.entries.cells
        if self.congested:
            return self._delay_s, self._links
        each_s = entries.weight * entries.tasks * np.minimum(self.offer_s[0], entries.cloud_s)
        at_edge = self.offer_s[0] < entries.cloud_s
        links = np.stack([entries.origin[at_edge], self.server[0, at_edge]])
        return np.bincount(entries.origin, each_s, cells), links

    def compare(self, entry: np.ndarray) -> None:
        """Find the two best offers to these entries, which are in order."""
        entries = self.entries
        services, item = np.unique(entries.service[entry], return_inverse=True)
        holder_of, holders = np.nonzero(self.held[:, services].T)
        replicas = np.bincount(holder_of, minlength=len(services))
        self.offer_s[:, entry], self.server[:, entry] = np.inf, entries.cells
        entry, item = (x[replicas[item] > 0] for x in (entry, item))
        count, first = replicas[item], (replicas.cumsum() - replicas)[item]
        step = max(1, OFFERS_AT_ONCE // count.max(initial=1))
        for piece in (slice(i, i + step) for i in range(0, len(entry), step)):
            server = holders[ranges(first[piece], count[piece])]
            each = entry[piece].repeat(count[piece])
            link_s, offer_s = entries.ways(each, server)
            offer_s = offer_s + link_s * self.hosted[server]
            if self.congested:
                offer_s += self.level_s[server, entries.column[each]]
            starts = count[piece].cumsum() - count[piece]
            for rank in range(2):
                least_s = np.minimum.reduceat(offer_s, starts)
                ties = np.flatnonzero(offer_s == least_s.repeat(count[piece]))
                best = ties[np.searchsorted(ties, starts)]
                self.offer_s[rank, entry[piece]] = least_s
                self.server[rank, entry[piece]] = np.where(
                    least_s < np.inf, server[best], entries.cells
                )
                offer_s[best] = np.inf

    def _route(self) -> None:
        entries, frame, cells = self.entries, self.entries.frame, self.entries.cells
        solved = route_slots(entries.routed_system, np.broadcast_to(self.held, frame.shape), frame)
        flows = Flows.of(solved.routing, frame)
        column = flows.service * entries.slots + flows.slot
        keys = entries.column * cells + entries.origin
        entry = np.searchsorted(keys, column * cells + flows.origin)
        ways, way = np.unique(flows.node.astype(int) * len(entries) + entry, return_inverse=True)
        (server, entry), tasks = np.divmod(ways, len(entries)), np.bincount(way, flows.tasks)
        ends = np.searchsorted(server, np.arange(cells + 1))
        self.in_cloud = np.bincount(entry[ends[-1] :], tasks[ends[-1] :], len(entries)).astype(
            float
        )
        server, entry, tasks = (x[: ends[-1]] for x in (server, entry, tasks))
        flow_at = (server, entries.column[entry])
        self.load[:] = 0
        np.add.at(self.load, flow_at, tasks.astype(np.float32))

        holder, service = (x.repeat(entries.slots) for x in np.nonzero(self.held))
        at = (holder, service * entries.slots + np.arange(len(holder)) % entries.slots)
        load = self.load[at].astype(float)
        speed = entries.system.speed_at(holder, service) / self.hosted[holder]
        self.level_s[at] = entries.curves.marginal_s(load, speed).clip(max=1e12)
        self.replica_ease[at] = entries.curves.ease(load, speed)
        ease = tasks / self.load[flow_at].clip(1e-30) * self.replica_ease[flow_at]
        self.ease = np.bincount(entry, ease, len(entries)).astype(float)
        self.shift_s = 0 * self.shift_s
        parts = (np.split(x, ends[1:-1]) for x in (entry, tasks, ease, 0 * tasks))
        self.served = dict(enumerate(map(Served, *parts)))

        link_s, toll_s = entries.ways(entry, server)
        travel_s = entries.weight[entry] * tasks * (toll_s + link_s * self.hosted[server])
        busy_s = entries.column_weight[at[1]] * entries.curves.busy_s(load, speed).clip(max=1e15)
        cloud_s = entries.weight * self.in_cloud * entries.cloud_s
        self._delay_s = np.bincount(
            np.r_[server, holder, entries.origin], np.r_[travel_s, busy_s, cloud_s], cells
        )
        self._links = np.stack([entries.origin[entry], server])
