"""Placement at fixed prices, where each origin's requests for a service take the cheapest node."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ttosc_jax.planning.placement.limits import Limits

# About so many moves of each kind are weighed for a site, and so many replicas for trades.
CHOICES, MOST_TRADERS = 6, 1000


class Move(NamedTuple):
    gain: float
    pairs: tuple[tuple[int, int], ...]  # the sites and services that are added or removed

    def made(self, held: np.ndarray) -> np.ndarray:
        changed = held.copy()
        changed[*zip(*self.pairs, strict=True)] ^= True
        return changed


def facility_gains(
    table: np.ndarray, of_row: np.ndarray, held: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of adding [M, J], of removing [M, J], and of moving each of the P replicas to a site [P, M].

    `table` [rows, M + 1] has each row's cost at each node, and `of_row` its service.
    """
    (cells, services), rows, (site, service) = held.shape, np.arange(len(table)), np.nonzero(held)
    offered = np.where(np.c_[held.T[of_row], rows >= 0], table, np.inf)
    best = offered[rows, node := offered.argmin(1)][:, None]
    offered[rows, node] = np.where(node < cells, np.inf, best[:, 0])
    second = offered.min(1, keepdims=True)
    # The rows that the cloud serves count for one more replica.
    replica = np.searchsorted(site * services + service, node * services + of_row)

    def summed(values: np.ndarray, group: np.ndarray, count: int) -> np.ndarray:
        return (
            sparse.csr_array((np.ones(len(rows)), (group, rows)), (count + 1, len(rows)))[:count]
            @ values
        )

    added, removed = (
        summed((best - table[:, :-1]).clip(0), of_row, services).T,
        np.zeros(held.shape),
    )
    removed[held] = summed(best - second, replica, len(site))[:, 0]
    saved = summed((second - np.maximum(table[:, :-1], best)).clip(0), replica, len(site))
    return added, removed, added[:, service].T + removed[site, service, None] + saved


class Facilities(NamedTuple):
    limits: Limits
    table: np.ndarray  # [rows, M + 1]
    service: np.ndarray  # [rows]
    holding_s: np.ndarray  # [M, J]
    least: float  # the gain of a move that removes a replica

    def moves(self, held: np.ndarray) -> list[Move]:
        """Those that promise a gain and keep the rules, the best first."""
        limits, replicas, holding_s = self.limits, held.sum(0), self.holding_s
        (site, service), is_free = np.nonzero(held), limits.allowed & ~held
        added, removed, moved = facility_gains(self.table, self.service, held)
        added, removed = added - holding_s, removed + holding_s
        moved += holding_s[site, service, None] - holding_s[:, service].T
        moved = np.where(
            is_free[:, service].T & ~limits.pinned[site, service, None], moved, -np.inf
        )
        removed = np.where(held & ~limits.pinned & (replicas > limits.least), removed, -np.inf)
        added = np.where(is_free & (replicas < limits.most), added, -np.inf)
        found = [Move(removed[m, j], ((m, j),)) for m, j in np.argwhere(removed > self.least)]
        uses, room = map(np.array, zip(*map(limits.resources, range(len(held))), strict=True))
        room = room - (uses * held[:, None]).sum(2)
        for m in range(len(held)):
            # A service comes to this site as one more replica, or from another site.
            gain, of = np.r_[added[m], moved[:, m]], np.r_[np.arange(len(replicas)), service]
            best = np.argsort(-gain)[: 2 * CHOICES + 4 * int(limits.places[m] - held[m].sum())]
            lacking = uses[m][:, of[best]].T - room[m]
            # Making room gains at most this, which rules out most entries at once.
            most = removed[m].clip(0).sum() or removed[m].max()
            hopeful = (lacking <= 0).all(1) | (gain[best] + most > self.least)
            hopeful &= gain[best] > self.least / 100
            ways = dict[tuple, list[tuple[list[int], float]]]()  # by what is lacking
            for entry, short in zip(best[hopeful].tolist(), lacking[hopeful], strict=True):
                pairs: tuple = ((m, of[entry]),)
                if entry >= len(replicas):
                    pairs += ((site[entry - len(replicas)], of[entry]),)
                if (key := tuple(short.tolist())) not in ways:
                    sets = _making_room(uses[m], short, removed[m])
                    ways[key] = [(x, removed[m, x].sum()) for x in sets]
                for leaving, saved in ways[key]:
                    if (net := gain[entry] + saved) > self.least * (len(pairs) + len(leaving) > 1):
                        found.append(Move(net, pairs + tuple((m, j) for j in leaving)))
        keen = np.argsort(-moved.max(1, initial=-np.inf))[:MOST_TRADERS]
        site, service, one_way = site[keen], service[keen], moved[keen][:, site[keen]]
        growth = uses[site][:, :, service] - uses[site, :, service][..., None]
        one_way = np.where((growth <= room[site][..., None]).all(1).T, one_way, -np.inf)
        traded = np.triu(one_way + one_way.T)
        best = np.argsort(-traded, None)[: CHOICES * len(held)]
        for a, b in zip(
            *np.unravel_index(best[traded.flat[best] > self.least], traded.shape), strict=True
        ):
            pairs = tuple((site[m], service[j]) for m in (a, b) for j in (a, b))
            found.append(Move(traded[a, b], pairs))
        return sorted(found, key=lambda move: -move.gain)


def _making_room(uses: np.ndarray, lacking: np.ndarray, removed: np.ndarray) -> list[list[int]]:
    """Sets of services whose removal frees what is `lacking` [R]: two single ones, and a greedy."""
    if (lacking <= 0).all():
        return [[]]
    loose = np.flatnonzero(removed > -np.inf)
    loose, needed = loose[np.argsort(-removed[loose])], lacking[:, None]
    enough = (uses[:, loose] >= needed).all(0)
    small = loose[~enough]
    freed = (uses[:, small] / needed.clip(1) * (needed > 0)).sum(0)
    small = small[np.argsort(-removed[small] / freed.clip(1e-9))]
    ends = np.flatnonzero((uses[:, small].cumsum(1) >= needed).all(0))[:1]
    return [[j] for j in loose[enough][:2]] + [small[: end + 1].tolist() for end in ends]
