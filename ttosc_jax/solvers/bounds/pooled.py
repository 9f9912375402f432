"""The Lagrangian bound, relaxed further for networks on which that one would take hours.

All origins share a price, and a server tells only its own cell from the rest, which it reaches
over its fastest link. docs/policies.md shows why it stays valid.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.model.objective import slot_weights
from ttosc_jax.model.system import System, transfer_s
from ttosc_jax.solvers.bounds.lagrangian import most_services, next_prices

# The prices are searched with this many of the counts of services that a server may hold.
COUNTS_TRIED = 10
# Prices of storage that are tried, as shares of the best service's earnings for a whole server.
STORAGE_PRICES = (0, 0.3, 1, 3, 10)
ROUNDING = 1e-4


def pooled_lower_bound(system: System, frame: np.ndarray, steps: int) -> float:
    """For one frame [K, M, J]."""
    market, most = _Market(system, frame.astype(np.float32)), most_services(system.network)
    tried = np.unique(np.geomspace(1, most, COUNTS_TRIED).round().astype(int))
    highest_s = system.cloud_s.max(0)
    price_s = np.tile(highest_s / 2, (len(frame), 1))
    direction, best = np.zeros_like(price_s), (-np.inf, price_s)
    for step in range(steps):
        estimate_s, served = market.relax(price_s, tried)
        best = max(best, (estimate_s, price_s), key=lambda pair: pair[0])
        price_s, direction = jax.jit(next_prices)(price_s, direction, served, step / steps)
        price_s = np.minimum(price_s, highest_s)
    # Only with every count is it a bound.
    return max(0.0, market.relax(best[1], range(1, most + 1))[0])


class _Market:
    def __init__(self, system: System, frame: np.ndarray) -> None:
        network, self.system, self.own = system.network, system, frame
        links = np.where(np.eye(network.num_cells, dtype=bool), 0, network.link_mbps)
        self.reach = frame + (links.T > 0).astype(np.float32) @ frame
        self.s_per_mbit = 1 / jnp.asarray(abs(links).max(0)[:, None], float)
        self.weights = np.asarray(slot_weights(frame))
        room = np.maximum(network.room_gb[:, None], 1e-30)
        self.share = np.minimum(network.service_gb / room, 2)  # of each server's storage

    def relax(self, price_s: np.ndarray, counts: Iterable[int]) -> tuple[float, np.ndarray]:
        """The bound at prices [K, J], and how often each task is run at them."""
        best = np.zeros(self.own.shape[1])
        loads = np.zeros_like(self.own)
        price_s = price_s[:, None]
        for count in counts:
            offer = (price_s, int(count), self.own, self.reach, self.s_per_mbit)
            values, load = map(np.asarray, _earnings(self.system, *offer))
            earned, chosen = self._best_sets(values, count)
            better = earned > best
            best[better], loads[:, better] = earned[better], (load * chosen)[:, better]
        # No origin pays more than its own cloud delay, so only the others follow the price.
        cloud_s = self.system.cloud_s
        charged = self.own * (price_s <= cloud_s * (1 + 1e-6))
        paid = self.weights @ (self.own * np.minimum(price_s, cloud_s)).sum((1, 2))
        served = np.where(loads.any(1), loads.sum(1) / np.maximum(charged.sum(1), 1e-9), 0)
        return float(paid - best.sum() - ROUNDING * (paid + best.sum())), served

    def _best_sets(self, values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """No `count` services that fit earn more than this [M]. Any price of storage shows it."""
        values = np.where(self.share > 1, 0, values)
        least, chosen = np.full(len(values), np.inf), np.zeros(values.shape, bool)
        for factor in STORAGE_PRICES:
            price = factor * values.max(1, keepdims=True)
            net = values - price * self.share
            top = np.argpartition(-net, count - 1, 1)[:, :count]
            limit = price[:, 0] + np.take_along_axis(net, top, 1).sum(1)
            lower = np.flatnonzero(limit < least)
            least[lower], chosen[lower] = limit[lower], False
            chosen[lower[:, None], top[lower]] = True
        return least, chosen


@jax.jit
def _earnings(
    system: System, price_s: Array, hosted: Array, own: Array, reach: Array, s_per_mbit: Array
) -> tuple[Array, Array]:
    """[M, J] over the frame, and the loads [K, M, J]: water-filling with two origins."""
    model, speed = system.model, system.speed / hosted
    travel_s = transfer_s(s_per_mbit, hosted * system.network.task_mbit)
    local = model.load_at(price_s, speed, own)
    load = jnp.maximum(model.load_at(price_s - travel_s, speed, reach), local)
    earned = price_s * load - model.busy_s(load, speed) - travel_s * (load - local)
    return (slot_weights(own)[:, None, None] * earned).sum(0), load
