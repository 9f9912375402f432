"""What each service would save on one server, and the prices after the server has chosen.

First the server's replicas are taken away, so their tasks raise the prices of the others. Then
each service is tried by water-filling: the tasks that save most come first. Once none is left in
the cloud, each one taken also lowers the others' prices, which leaves less to save.
"""

from typing import NamedTuple

import jax
import numpy as np

from ttosc_jax.planning.placement.best_response.prices import Prices, Served


class Filled(NamedTuple):
    """For C numbers of services on the server."""

    saved_s: np.ndarray  # [C, J]
    taken: np.ndarray  # [C, entries of the visit]
    load: np.ndarray  # [C, columns of the visit]


class Visit:
    """To `server`, for those of `entry` that it can help. They hold all of their services' such.

    A service that is `moving` [J] would come from another server, so it relieves no others.
    """

    def __init__(
        self, prices: Prices, server: int, entry: np.ndarray, moving: np.ndarray | None = None
    ) -> None:
        self.prices, self.server, entries = prices, server, prices.entries
        link_s, toll_s = entries.ways(entry, server)
        helped = link_s + toll_s < entries.cloud_s[entry]
        entry, self.link_s, self.toll_s = entry[helped], link_s[helped], toll_s[helped]
        self.entry, self.tasks, column = entry, entries.tasks[entry], entries.column[entry]
        is_first = np.diff(column, prepend=-1) > 0
        self.group, self.columns = is_first.cumsum() - 1, column[is_first]
        self.services = self.columns // entries.slots

        rank = (prices.server[0, entry] == server).astype(int)
        cloud_s, others_s = entries.cloud_s[entry], prices.offer_s[rank, entry]
        self.elsewhere_s = np.minimum(others_s + prices.shift_s[entry], cloud_s)
        if prices.congested:
            self._withdraw(prices.server[rank, entry], column, cloud_s)
            if moving is not None:
                self.slope[moving[self.services]] = 0

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, values, len(self.columns)) * 1.0

    def _mean(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self._sum(values * weights) / np.maximum(self._sum(weights), 1e-30)

    def _withdraw(self, other: np.ndarray, column: np.ndarray, cloud_s: np.ndarray) -> None:
        prices, server, entry = self.prices, self.server, self.entry
        self.speed = prices.entries.system.speed_at(server, self.services)
        served, shift_s = prices.served[server], prices.shift_s[entry]
        place = np.searchsorted(entry, served.entry)
        seen = np.append(entry, -1)[place] == served.entry
        local, self.local_ease, then_s = np.zeros((3, len(entry)))
        for whole, part in zip((local, self.local_ease, then_s), served[1:], strict=True):
            whole[place[seen]] = part[seen]
        # The load has followed the prices since the flows were found.
        load, drift_s = self._sum(local), self._mean(shift_s - then_s, local)
        growth = 1 + self._sum(self.local_ease) * drift_s / np.maximum(load, 1e-30)
        local *= growth.clip(0, 2)[self.group]

        # Other replicas count as far as this server competes for their tasks.
        saving_s = self.elsewhere_s - self.toll_s - self.link_s * max(prices.hosted[server], 1)
        queue_s = np.maximum(prices.level_s[other, column] + shift_s, 1e-12)
        self.contested = (saving_s / queue_s).clip(0, 1)
        ease = np.maximum(
            self._sum(self.contested * (prices.ease[entry] - self.local_ease)),
            self._mean(prices.replica_ease[other, column], self.contested * self.tasks),
        )
        self.slope = np.where(ease > 0, 1 / np.maximum(ease, 1e-12), 0)
        moved = local * (self.elsewhere_s < cloud_s)
        headroom_s = self._mean(cloud_s - self.elsewhere_s, moved)
        self.rise_s = np.minimum(self._sum(moved) * self.slope, headroom_s)
        self.elsewhere_s = np.minimum(self.elsewhere_s + self.rise_s[self.group], cloud_s)
        self.waiting = prices.in_cloud[entry] * (saving_s > 0) + local
        self.in_cloud = np.maximum(self._sum(self.waiting) - self.rise_s * ease, 0)

    def fill(self, counts: np.ndarray) -> Filled:
        """If the server is shared among so many services."""
        entries, rows, width = self.prices.entries, len(counts), len(self.columns)
        saving_s = (self.elsewhere_s - self.toll_s - counts[:, None] * self.link_s).ravel()
        useful = np.flatnonzero(saving_s > 0)
        row, place = np.divmod(useful, max(len(self.entry), 1))
        saving_s, group, tasks = saving_s[useful], self.group[place], self.tasks[place]
        flat, cost_s = row * width + group, 0.0
        if self.prices.congested and len(useful):
            order = np.argsort(flat - saving_s / (2 * saving_s.max()))
            useful, saving_s, tasks = useful[order], saving_s[order], tasks[order]
            speed = jax.tree.map(np.ravel, self.speed / counts[:, None])
            offered = np.bincount(flat, tasks, rows * width)
            upto = tasks.cumsum() - (offered.cumsum() - offered)[flat]
            slope, rate = self.slope[group], speed[flat]
            alone = entries.curves.load_at(saving_s, rate, upto)
            most = entries.curves.load_at(
                saving_s + slope * self.in_cloud[group], rate, alone, slope
            )
            tasks = np.maximum(most - upto + tasks, 0)
        load = np.bincount(flat, tasks, rows * width).reshape(rows, width) * 1.0
        if self.prices.congested and len(useful):
            busy_s = entries.curves.busy_s(load.ravel() * (1 - 1e-6), speed).clip(max=1e15)
            relief = np.maximum(load - self.in_cloud, 0)
            cost_s = busy_s.reshape(load.shape) + self.slope * relief * relief / 2
        earned_s = np.bincount(flat, tasks * saving_s, rows * width).reshape(load.shape)
        by_column = np.maximum(earned_s - cost_s, 0) * entries.column_weight[self.columns]
        item = np.arange(rows)[:, None] * entries.services + self.services
        saved_s = np.bincount(item.ravel(), by_column.ravel(), rows * entries.services)
        taken = np.zeros(rows * len(self.entry))
        taken[useful] = tasks
        return Filled(saved_s.reshape(rows, -1) * 1.0, taken.reshape(rows, -1), load)

    def offers_s(self, count: int) -> np.ndarray:
        """The server's offer to each entry, with the load that it would take."""
        travel_s = self.toll_s + count * self.link_s
        if not self.prices.congested:
            return travel_s
        entries, load = self.prices.entries, self.fill(np.array([count])).load[0]
        return travel_s + entries.curves.marginal_s(load, self.speed / count)[self.group]

    def commit(self, chosen: np.ndarray) -> None:
        """The server holds these services [J] from now on."""
        prices, server, count = self.prices, self.server, int(chosen.sum())
        before = prices.held[server].copy()
        same_share = count == prices.hosted[server] or not (
            prices.congested or self.link_s.max(initial=0) > 1e-15
        )
        changed = (before ^ chosen if same_share else before | chosen)[self.services]
        prices.held[server], prices.hosted[server] = chosen, count
        offer_s = self.toll_s + max(count, 1) * self.link_s
        if prices.congested:
            offer_s += self._reload(chosen[self.services], changed, max(count, 1))[self.group]
        at = changed[self.group]
        entry, offer_s = self.entry[at], offer_s[at]
        was_among = (prices.server[:, entry] == server).any(0)
        is_among = chosen[prices.entries.service[entry]] & (offer_s < prices.offer_s[1, entry])
        # A new offer only has to be set beside the two best.
        new, offer_s = entry[is_among & ~was_among], offer_s[is_among & ~was_among]
        leads = offer_s < prices.offer_s[0, new]
        for table, updated in ((prices.offer_s, offer_s), (prices.server, server)):
            best = table[0, new]
            table[0, new] = np.where(leads, updated, best)
            table[1, new] = np.where(leads, best, updated)
        if was_among.any():
            prices.compare(entry[was_among])

    def _reload(self, held: np.ndarray, changed: np.ndarray, count: int) -> np.ndarray:
        """Move the tasks of the `changed` columns, and give the levels of the server's replicas."""
        prices, entries, group = self.prices, self.prices.entries, self.group
        filled, at = self.fill(np.array([count])), changed[group]
        load, taken, entry = filled.load[0] * held, filled.taken[0] * held[group], self.entry
        speed = self.speed / count
        fall_s = self.slope * np.maximum(load - self.in_cloud, 0)
        prices.shift_s[entry] += at * (self.rise_s - fall_s)[group] * (self.contested > 0)
        left = np.maximum(self.in_cloud - load, 0) / np.maximum(self._sum(self.waiting), 1e-30)
        moves = at & (self.waiting > 0)
        prices.in_cloud[entry[moves]] = (self.waiting * left[group])[moves]
        ease = entries.curves.ease(load, speed)
        shares = taken * (ease / np.maximum(load, 1e-30))[group]
        prices.ease[entry] += at * (shares - self.local_ease)
        shift_s, used = prices.shift_s[entry], taken > 0
        level_s = entries.curves.marginal_s(load, speed).clip(max=1e12) - self._mean(shift_s, taken)
        replicas = (self.server, self.columns[changed])
        prices.level_s[replicas], prices.load[replicas] = level_s[changed], load[changed]
        prices.replica_ease[replicas] = ease[changed]
        prices.served[self.server] = Served(entry[used], taken[used], shares[used], shift_s[used])
        return level_s
