"""The way between two sites: of least latency, then of fewest hops."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

# Latencies are compared in whole steps, so that equal sums tie.
STEPS_A_MS = 1e6
ENTRIES_AT_ONCE = 2**21


def joined(
    ends: np.ndarray, rate_mbps: np.ndarray, latency_ms: np.ndarray, nodes: int, sites: int
) -> dict[str, np.ndarray]:
    """[M, M] for the first `sites` nodes: the slowest rate and the summed latency of each way.

    `ends` [L, 2] hold one way. Parallel links add their rates, and have the least latency.
    """
    graph, keys, rates = _graph(ends, rate_mbps, latency_ms, nodes)
    found = {name: np.zeros((sites, sites)) for name in ("link_mbps", "latency_ms")}
    if not len(keys):
        return found
    for sources in np.array_split(np.arange(sites), sites * nodes // ENTRIES_AT_ONCE + 1):
        cost, before = dijkstra(graph, indices=sources, return_predecessors=True)
        node, reached = np.arange(nodes), before >= 0
        last = np.searchsorted(keys, before.astype(int) * nodes + node).clip(max=len(keys) - 1)
        slowest, before = np.where(reached, rates[last], np.inf), np.where(reached, before, node)
        # Each pass doubles the stretch of the way that a node knows.
        for _ in range(nodes.bit_length()):
            slowest = np.minimum(slowest, np.take_along_axis(slowest, before, 1))
            before = np.take_along_axis(before, before, 1)
        found["link_mbps"][sources] = np.where(reached, slowest, 0)[:, :sites]
        found["latency_ms"][sources] = np.where(reached, cost, 0)[:, :sites] // nodes / STEPS_A_MS
    return found


def links_on_ways(hops: np.ndarray, sites: int) -> tuple[csr_array, np.ndarray]:
    """Which links [M * M, L] each of those ways takes, and their rates [L].

    `hops` has a row for each link of `joined`: its ends, its rate and its latency.
    """
    ends = hops[:, :2].astype(int)
    graph, keys, rates = _graph(ends, hops[:, 2], hops[:, 3], nodes := ends.max(initial=sites) + 1)
    before = dijkstra(graph, indices=np.arange(sites), return_predecessors=True)[1].astype(int)
    way, found = np.arange(sites * sites), []
    node = way % sites
    while len(way):
        last = before[way // sites, node]
        way, node, last = (x[last >= 0] for x in (way, node, last))
        found.append((way, np.searchsorted(keys, last * nodes + node)))
        node = last
    way, link = np.concatenate(found, 1)
    return csr_array((np.ones(len(way)), (way, link)), (sites * sites, len(keys))), rates


def _graph(
    ends: np.ndarray, rate_mbps: np.ndarray, latency_ms: np.ndarray, nodes: int
) -> tuple[csr_array, np.ndarray, np.ndarray]:
    """For Dijkstra's method; and of each link, `from * nodes + to` and the rate."""
    used = (rate_mbps > 0) & (ends[:, 0] != ends[:, 1])
    keys, link = np.unique(ends[used] @ [nodes, 1], return_inverse=True)
    rates, lags = np.bincount(link, rate_mbps[used]), np.full(len(keys), np.inf)
    np.minimum.at(lags, link, latency_ms[used])
    weights = np.round(lags * STEPS_A_MS) * nodes + 1
    graph = csr_array((weights, tuple(np.int32(np.divmod(keys, nodes)))), (nodes, nodes))  # type: ignore[arg-type]
    return graph, keys, rates


def both_ways(
    ends: np.ndarray, rates: np.ndarray, lags: np.ndarray, *, directed: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A directed link also holds the way back, unless that has a link of its own."""
    known = set(map(tuple, ends.tolist())) if directed else set()
    back = np.array([(b, a) not in known for a, b in ends.tolist()], bool)
    return np.r_[ends, ends[back, ::-1]], np.r_[rates, rates[back]], np.r_[lags, lags[back]]
