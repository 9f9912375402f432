"""One server's best response, under the rules."""

import dataclasses

import numpy as np

from ttosc_jax.planning.placement.best_response.prices import Prices
from ttosc_jax.planning.placement.best_response.shortlist import reachable
from ttosc_jax.planning.placement.best_response.subsets import CORE, best_subset, every_subset
from ttosc_jax.planning.placement.best_response.visit import Visit
from ttosc_jax.planning.placement.limits import Limits

# A new set has to be better by this share.
MARGIN = 1e-7


@dataclasses.dataclass
class Responder:
    """Gives a server its best set of services, and updates the `prices`."""

    prices: Prices
    limits: Limits
    worth: np.ndarray  # [M, J] the factor on each saving
    holding_s: np.ndarray  # [M, J] what each replica costs
    rng: np.random.Generator
    change_s: float = 0.0  # the price of a change from today's deployment

    def __post_init__(self) -> None:
        self.saved_s = np.zeros(self.prices.held.shape)  # as each server last saw it

    def respond(self, server: int, noise: float = 0, tax_s: float = 0) -> bool:
        """Whether the server changed its set.

        `noise` is the spread of a factor on its savings, and `tax_s` a charge for each replica.
        """
        prices, limits = self.prices, self.limits
        held, count = prices.held[server].copy(), int(prices.hosted[server])
        others = prices.held.sum(0) - held if limits.counts_replicas else 0
        allowed, (uses, room) = limits.allowed[server], limits.resources(server)
        wanted = limits.pinned[server] | allowed & (others < limits.least)
        moving = allowed & ~held & (others >= limits.most)
        shares = np.where(allowed, (uses / np.maximum(room, 1)[:, None]).max(0), np.inf)
        today = held if limits.today is None else limits.today[server]
        entry = reachable(prices, server, held | wanted | today, shares, self.rng)
        visit = Visit(prices, server, entry, moving)

        counts = self._counts(server, count)
        saved_s = visit.fill(counts).saved_s
        values = saved_s * self.worth[server] - self.holding_s[server] - tax_s
        if noise:
            values += saved_s * noise * (self.rng.random(len(held)) - 0.5)
        if moving.any():
            donor, lost_s = self._cheapest_to_lose(visit, moving, count + 1)
            values[:, moving] -= lost_s
        if limits.today is not None:
            values += self.change_s * np.where(today, 1, -1)
        values[:, ~allowed] = -np.inf
        # What the rules ask for comes before any saving, and what is pinned before that.
        bonus = 2 * abs(values[:, np.isfinite(values[0])]).sum(1).max(initial=0) + 1e-9
        urgency = wanted * (1 + wanted.sum() * limits.pinned[server])
        now = int(np.searchsorted(counts, count))
        best_s = values[now, held].sum()
        best_s += MARGIN * abs(best_s) + bonus * urgency[held].sum()
        values += bonus * urgency

        chosen, left = held, limits.changes_left(prices.held, server)
        # Where sharing costs nothing, the largest count has every set.
        alike = saved_s[0].sum() <= saved_s[-1].sum() * (1 + 1e-6)
        for row in [len(counts) - 1] if alike else range(len(counts)):
            if np.sort(values[row].clip(0))[-counts[row] :].sum() <= best_s:
                continue
            new = _marked(best_subset(values[row], uses, room, counts[row]), len(held))
            if (new ^ today).sum() > left:
                new = _nearby(values[row], uses, room, counts[row], held, today, left, moving)
            if (value := values[row, new].sum()) > best_s and (new ^ today).sum() <= left:
                chosen, best_s, now = new, value, row
        self.saved_s[server] = saved_s[now]
        if (chosen == held).all():
            return False
        if (taken := chosen & moving).any():
            for service, loser in zip(np.flatnonzero(taken), donor[taken[moving]], strict=True):
                self._remove(int(loser), int(service))
            visit = Visit(prices, server, entry)
        visit.commit(chosen)
        return True

    def _counts(self, server: int, count: int) -> np.ndarray:
        """Numbers of services to weigh: those next to the present one, and a leap."""
        most = int(self.limits.places[server])
        if count:
            tried = [count - 1, count, count + 1, round(most ** self.rng.random())]
            tried += [most] * (not self.prices.congested or count > CORE)
        else:
            tried = [*np.geomspace(1, most, 2 * most.bit_length()).round().astype(int).tolist()]
        return np.array(sorted({min(max(x, 1), most) for x in tried}))

    def _cheapest_to_lose(
        self, visit: Visit, moving: np.ndarray, count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each `moving` service: the replica to give up for one here, and what that loses."""
        prices, entries, services = self.prices, self.prices.entries, np.flatnonzero(moving)
        entry, seen = entries.with_services(services), moving[entries.service[visit.entry]]
        ceiling_s = entries.cloud_s[entry]
        place = np.searchsorted(entry, visit.entry[seen])
        ceiling_s[place] = np.minimum(ceiling_s[place], visit.offers_s(count)[seen])
        best_s, second_s = np.minimum(prices.offer_s[:, entry] + prices.shift_s[entry], ceiling_s)
        item = np.arange(len(services)).repeat(entries.of_service[services])
        lost_s = np.bincount(
            prices.server[0, entry] * len(services) + item,
            entries.weight[entry] * entries.tasks[entry] * (second_s - best_s),
            (entries.cells + 1) * len(services),
        ).reshape(-1, len(services))[:-1]
        lost_s = lost_s - self.holding_s[:, services]
        holder, item = np.nonzero(prices.held[:, services])
        if prices.congested:
            columns = services[item, None] * entries.slots + np.arange(entries.slots)
            at = (holder[:, None], columns)
            surplus_s = prices.load[at] ** 2 / np.maximum(2 * prices.replica_ease[at], 1e-12)
            lost_s[holder, item] += (surplus_s * entries.column_weight[columns]).sum(1)
        movable = prices.held[:, services] & ~self.limits.pinned[:, services]
        if self.limits.today is not None:
            lost_s += self.change_s * np.where(self.limits.today[:, services], 1, -1)
        lost_s = np.where(movable, lost_s, np.inf)
        return lost_s.argmin(0), lost_s.min(0)

    def _remove(self, server: int, service: int) -> None:
        held = self.prices.held[server].copy()
        visit = Visit(self.prices, server, self.prices.entries.with_services(np.flatnonzero(held)))
        held[service] = False
        visit.commit(held)


def _nearby(
    values: np.ndarray,
    uses: np.ndarray,
    room: np.ndarray,
    count: int,
    held: np.ndarray,
    today: np.ndarray,
    left: float,
    moving: np.ndarray,
) -> np.ndarray:
    """The best set near the `held` one, with at most `left` changes from `today`'s."""
    worst = np.flatnonzero(held)[np.argsort(values[held])[: CORE // 2]]
    outside = np.flatnonzero(~held & np.isfinite(values))
    core = np.r_[worst, outside[np.argsort(-values[outside])[: CORE - len(worst)]]]
    kept = held & ~_marked(core, len(held))
    uses = np.r_[uses, [np.ones(len(held)), np.where(today, -1, 1) + moving]]
    room = np.r_[room, count, left - today.sum()] - uses[:, kept].sum(1)
    found = every_subset(values, uses, room, core)
    return held if found is None else kept | _marked(found, len(held))


def _marked(items: np.ndarray, count: int) -> np.ndarray:
    marks = np.zeros(count, bool)
    marks[items] = True
    return marks
