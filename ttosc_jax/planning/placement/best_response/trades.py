"""Two servers exchange a service each, or all that they hold.

Responses reach these only through worse deployments. The estimate keeps each replica's load, and
lets the replica serve its own cell first.
"""

from typing import Any

import jax
import numpy as np

from ttosc_jax.core.objective import per_task
from ttosc_jax.planning.placement.best_response.server import Responder

# A server looks at so many others, whose link to it is at most this much slower than its usual one.
PARTNERS, SLOWER = 24, 2.5


class Trader:
    """On a copy of the responder's deployment, whose prices must be exact."""

    def __init__(self, responder: Responder) -> None:
        prices, self.responder, self.limits = responder.prices, responder, responder.limits
        self.entries = prices.entries
        self.held = prices.held.copy()
        self.hosted = prices.hosted.copy()
        self.load = prices.load[:-1].reshape(*self.held.shape, -1).copy()  # [M, J, K]
        self.saved_s = responder.saved_s.copy()
        origin, served = self.entries.origin, [prices.served[m] for m in range(len(self.held))]
        # [M] of the tasks that come to each server from other cells.
        ways = [self._usual_way(m, x.entry, x.tasks) for m, x in enumerate(served)]
        self.s_per_mbit, self.latency_s = np.array(ways).T
        # [M, M] the share of the tasks at the row's server that could not follow to the column's.
        tasks = np.array([np.bincount(origin[x.entry], x.tasks, len(self.held)) for x in served])
        far = self.entries.s_per_mbit > SLOWER * self.s_per_mbit[:, None]
        self.lost = per_task(tasks @ far.T, tasks.sum(1, keepdims=True))
        np.fill_diagonal(self.lost, 0)

    def _usual_way(self, server: int, entry: np.ndarray, tasks: np.ndarray) -> tuple[Any, Any]:
        origin, ways = self.entries.origin[entry], self.entries.s_per_mbit[server]
        origin, tasks = origin[origin != server], tasks[origin != server]
        if not tasks.sum():
            origin = np.argsort(np.where(np.arange(len(ways)) == server, np.inf, ways))[:1]
            tasks = np.ones(1)
        latency_s = self.entries.latency_s[server, origin]
        return tuple(np.average([ways[origin].clip(max=1e9), latency_s], 1, tasks))

    def trade(self, server: int) -> bool:
        """Whether the server found a trade that gains."""
        held, hosted, rng = self.held, self.hosted, self.responder.rng
        ways = np.maximum(self.entries.s_per_mbit[server], self.entries.s_per_mbit[:, server])
        near = np.flatnonzero((ways <= SLOWER * self.s_per_mbit[server]) & (self.limits.places > 0))
        partners = rng.permutation(near[near != server])[:PARTNERS]
        mine, (at, theirs) = np.flatnonzero(held[server]), np.nonzero(held[partners])
        if not len(mine) or not len(partners):
            return False
        home, count, row = partners[at], hosted[server], partners[:, None]
        theirs_s = self._cost_s(home, theirs, home, hosted[home])
        mine_s = self._cost_s(server, mine, server, count)
        coming_s = theirs_s - self._cost_s(home, theirs, server, count)
        going_s = mine_s - self._cost_s(server, mine, row, hosted[row].clip(1))
        one_s = (coming_s[:, None] + going_s[at]) * ~(
            held[server, theirs, None] | held[row, mine][at]
        )
        all_s = (mine_s - self._cost_s(server, mine, row, count)).sum(1)
        all_s += np.bincount(
            at, theirs_s - self._cost_s(home, theirs, server, hosted[home]), len(row)
        )
        gains_s = np.r_[all_s, one_s.ravel()]
        for choice in np.argsort(-gains_s)[: min(PARTNERS, (gains_s > 1e-6 * mine_s.sum()).sum())]:
            taken, given = divmod(choice - len(row), len(mine))
            partner = partners[choice] if choice < len(row) else home[taken]
            services = np.flatnonzero(held[server] | held[partner])
            services = services if choice < len(row) else np.array([theirs[taken], mine[given]])
            if self._exchanged(np.array([server, partner]), services):
                return True
        return False

    def _exchanged(self, pair: np.ndarray, services: np.ndarray) -> bool:
        limits, (here, there) = self.limits, (np.ix_(x, services) for x in (pair, pair[::-1]))
        self.held[here] = self.held[there]
        sets, rooms = self.held[pair], map(limits.resources, pair)
        broken = (sets & ~limits.allowed[pair] | ~sets & limits.pinned[pair]).any()
        overfull = ((uses @ x > room).any() for x, (uses, room) in zip(sets, rooms, strict=True))
        if broken or any(overfull) or limits.changes_left(self.held) < 0:
            self.held[here] = self.held[there]
            return False
        self.load[here], self.saved_s[here] = self.load[there], self.saved_s[there]
        self.hosted[pair] = sets.sum(1)
        return True

    def _cost_s(self, home: Any, service: Any, server: Any, count: Any) -> np.ndarray:
        """Of replicas from `home`, on a `server` that holds `count` services. All broadcast."""
        entries, responder = self.entries, self.responder
        home, service, server, count = np.broadcast_arrays(home, service, server, count)
        load = self.load[home, service].astype(float)
        speed = entries.system.speed_at(server, service) / count
        speed = jax.tree.map(lambda x: x.repeat(load.shape[-1]), speed)
        busy_s = entries.curves.busy_s(load.ravel(), speed).reshape(load.shape)
        remote = np.maximum(load - entries.frame.transpose(1, 2, 0)[server, service], 0)
        mbit = entries.system.network.task_mbit[service]
        way_s = count * mbit * self.s_per_mbit[server] + self.latency_s[server]
        each_s = busy_s.clip(max=1e15) + remote * way_s[..., None]
        if entries.system.charges:
            each_s += load * entries.system.toll_at(server, server, service)[..., None]
            each_s += remote * (entries.system.charges.moved_mbit * mbit)[..., None]
        weights = entries.column_weight.reshape(entries.services, -1)[service]
        kept = responder.worth[server, service] * (1 - self.lost[home, server])
        lost_s = (1 - kept) * self.saved_s[home, service]
        return (each_s * weights).sum(-1) + responder.holding_s[server, service] + lost_s
