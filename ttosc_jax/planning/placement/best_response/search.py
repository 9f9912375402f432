"""Sweeps of best responses over all servers, each sweep judged by its exact delay.

From empty servers, the first sweeps have noise that fades, which lets servers trade as no lone
response does. Later a few servers are perturbed and respond anew, again and again. The best
deployment is kept for each connected component of the links that carry tasks.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ttosc_jax.planning.placement.best_response.entries import Entries
from ttosc_jax.planning.placement.best_response.prices import Prices
from ttosc_jax.planning.placement.best_response.server import Responder
from ttosc_jax.planning.placement.best_response.trades import Trader
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.support.budget import out_of_time, share_of_time

# A sweep counts as a round for so many servers. It is at least so many rounds where queues matter,
# since the scheduler has to follow it, and so many where tasks simply take their shortest way.
SERVERS_A_ROUND, CONGESTED_ROUNDS, FREE_ROUNDS = 25, 10, 2
# The first spread of the noise in those two cases.
CONGESTED_NOISE, FREE_NOISE = 0.05, 1.0
# Servers with many services each are a trap: none gains by having fewer, though all would. So each
# replica is taxed, at first by this share of its part of the delay.
TAX = 0.15
# The share of the sweeps over which both fade.
FADING = 0.6
# Empty servers get at least so many.
FILLING = 3
# Sweeps that mend a shake, at most, and the largest share of the servers that it touches.
MENDING, MOST_SHAKEN = 3, 0.3


class _Found(NamedTuple):
    held: np.ndarray  # [M, J]
    cost_s: np.ndarray  # [M]
    links: np.ndarray  # [2, L] those that carry tasks


def best_response_search(
    entries: Entries,
    limits: Limits,
    start: np.ndarray,
    worth: np.ndarray,
    holding_s: np.ndarray,
    seed: np.ndarray,
    rounds: int,
) -> np.ndarray:
    """[M, J] a deployment that keeps the `limits`, after so many `rounds` from `start`."""
    fresh, start, rng = not start.any(), limits.mended(start), np.random.default_rng(seed)
    if not len(entries) or not limits.places.any():
        return start
    prices = Prices(entries, entries.queues_matter(limits.places))
    a_sweep = np.count_nonzero(limits.places) / SERVERS_A_ROUND
    sweeps = math.ceil(rounds / max(a_sweep, CONGESTED_ROUNDS if prices.congested else FREE_ROUNDS))
    sweeps = max(sweeps, FILLING * fresh)
    search = _Search(Responder(prices, limits, worth, holding_s, rng), start, sweeps, fresh)
    noise = CONGESTED_NOISE if prices.congested else FREE_NOISE
    if fresh or sweeps >= 8 * MENDING:
        with share_of_time(FADING):
            for left in range(noisy := max(1, int(FADING * sweeps) - 1), 0, -1):
                if out_of_time(left < noisy):
                    break
                search.sweep(left / noisy * noise * min(1, sweeps / 30), left / noisy * TAX)
    search.descend()
    while search.left >= MENDING and not out_of_time():
        search.shake()
        search.sweep(noise * 0.1 ** rng.random() / 2, TAX * rng.random() ** 2)
        search.descend(MENDING - 1)
    return search.best.held


class _Search:
    def __init__(self, responder: Responder, start: np.ndarray, sweeps: int, fresh: bool) -> None:
        self.responder, self.prices, self.limits = responder, responder.prices, responder.limits
        self.rng, self.left = responder.rng, sweeps
        self.servers = np.flatnonzero(self.limits.places)
        # A time limit leaves one sweep; and a second if that filled the servers, as the first of
        # those take too much.
        self.last_needed = self.left - 1 - fresh
        self.prices.reset(start)
        self.best = self._found()
        if self.limits.today is not None:
            responder.change_s = self.best.cost_s.sum() / (4 * (self.limits.max_changes + 1))

    def sweep(self, noise: float, tax: float = 0) -> bool:
        """Whether another may find more."""
        if self.left <= 0 or out_of_time(self.left <= self.last_needed):
            return False
        self.left -= 1
        replicas = max(self.best.held.sum(), len(self.servers))
        changes, tax_s = 0, tax * self.prices.congested * self.best.cost_s.sum() / replicas
        for server in self.rng.permutation(self.servers):
            if out_of_time(self.left < self.last_needed):
                break
            changes += self.responder.respond(server, noise, tax_s)
        if changes and self.prices.congested:
            self.prices.reset(self.prices.held)
        self._keep(self._found())
        # Trades gain less than the first sweeps do.
        settled = self.left == 0 or self.left < self.last_needed - FILLING or not changes
        if self.prices.congested and settled and not noise and not out_of_time():
            changes += self._trade()
        if self.limits.today is not None:
            # The price of a change falls until they are all spent, so the best ones come first.
            unspent = self.limits.changes_left(self.prices.held) > 0
            self.responder.change_s *= 0.4 if unspent else 1.5
            changes += unspent and self.responder.change_s > 1e-4 * self.best.cost_s.mean()
        return changes > 0

    def _trade(self) -> int:
        trader = Trader(self.responder)
        trades = sum(map(trader.trade, self.rng.permutation(self.servers)))
        if trades:
            self.prices.reset(trader.held)
            self.responder.saved_s = trader.saved_s
            self._keep(self._found())
        return trades

    def descend(self, most: int = 4 * MENDING) -> None:
        for _ in range(most):
            if not self.sweep(0):
                break

    def shake(self) -> None:
        """From the best deployment: some servers lose all, or their neighbourhood a service."""
        held, rng, limits = self.best.held.copy(), self.rng, self.limits
        origin = np.zeros_like(held) if limits.today is None else limits.today
        busy = np.flatnonzero((held != origin).any(1))
        count = max(3, MOST_SHAKEN * len(busy)) ** rng.random()
        for server in rng.permutation(busy)[: round(count)]:
            partners = self.best.links[1, self.best.links[0] == server]
            if (kind := rng.random()) < 0.3 and limits.today is None:
                service = rng.choice(np.flatnonzero(self.best.held[server]))
                held[[server, *partners], service] = False
                continue
            emptied = [server, *([rng.choice(partners)] if kind < 0.7 and len(partners) else [])]
            held[emptied] = origin[emptied]
        self.prices.reset(limits.trimmed(held))

    def _found(self) -> _Found:
        responder, held, (delay_s, links) = self.responder, self.prices.held, self.prices.delays()
        extra_s = responder.holding_s + (1 - responder.worth) * responder.saved_s
        return _Found(held.copy(), delay_s + (held * extra_s).sum(1), links)

    def _keep(self, new: _Found) -> None:
        best, cells = self.best, len(new.held)
        links = np.c_[best.links, new.links]
        graph = coo_array((np.ones(links.shape[1]), tuple(links)), (cells, cells))
        for component in (connected_components(graph, directed=False)[1], np.zeros(cells, int)):
            better = (np.bincount(component, new.cost_s - best.cost_s) < 0)[component]
            held = np.where(better[:, None], new.held, best.held)
            if not better.any() or self.limits.are_kept(held):
                links = np.c_[
                    best.links[:, ~better[best.links[0]]], new.links[:, better[new.links[0]]]
                ]
                self.best = _Found(held, np.where(better, new.cost_s, best.cost_s), links)
                return
