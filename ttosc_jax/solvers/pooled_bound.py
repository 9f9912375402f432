"""The bound of `bound.py`, relaxed further for networks on which that one would take hours.

All origins share a price, and a server tells only its own cell from the rest, which it reaches
over its fastest link. docs/policies.md shows why it stays valid. It is NumPy, and compiles nothing.
"""

import itertools

import numpy as np

from ttosc_jax.model.network import STORAGE_SLACK, Network
from ttosc_jax.solvers.bound import FIRST_STEP, LAST_STEP, MOMENTUM, most_services

# Counts of services are taken in ranges, each this much longer than the last.
GROWTH = 1.6
# Prices of storage that are tried, as shares of the best service's earnings for a whole server.
STORAGE_PRICES = (0, 0.3, 1, 3, 10)
ROUNDING = 1e-4


def pooled_lower_bound(network: Network, frame: np.ndarray, steps: int) -> float:
    """For one frame [K, M, J]."""
    frame = frame[frame.any((1, 2))].astype(np.float32)
    if not len(frame):
        return 0.0
    market = _Market(network, frame)
    highest_s = market.cloud_s.max(0)
    price_s, direction, best_s = np.tile(highest_s / 2, (len(frame), 1)), 0.0, 0.0
    for step in range(steps):
        bound_s, served = market.relax(price_s.astype(np.float32))
        direction = MOMENTUM * direction + (1 - MOMENTUM) * (1 - served)
        size = FIRST_STEP * (LAST_STEP / FIRST_STEP) ** (step / steps)
        price_s = np.minimum(price_s * np.exp(size * np.maximum(direction, -2)), highest_s)
        best_s = max(best_s, bound_s)
    return best_s


class _Market:
    def __init__(self, network: Network, frame: np.ndarray) -> None:
        links = np.where(np.eye(network.num_cells, dtype=bool), 0, network.link_mbps)
        self.own, self.rest = frame, (links.T > 0).astype(np.float32) @ frame
        self.weights = (1 / (frame.sum((1, 2)) * len(frame))).astype(np.float32)
        upload_s = network.task_mbit / network.cloud_mbps[:, None]
        self.cloud_s = upload_s + network.task_gcycles / network.cloud_ghz
        fastest = np.maximum(links.max(0), 1e-12)[:, None]
        self.transfer_s = (network.task_mbit / fastest).astype(np.float32)
        self.load_s = (network.task_gcycles / network.cpu_ghz[:, None]).astype(np.float32)
        room = np.maximum(network.storage_gb[:, None] * (1 + STORAGE_SLACK), 1e-30)
        self.share = np.minimum(network.service_gb / room, 2)  # of each server's storage
        edges = [1]
        while edges[-1] <= most_services(network):
            edges.append(max(edges[-1] + 1, int(edges[-1] * GROWTH)))
        self.ranges = [(low, high - 1) for low, high in itertools.pairwise(edges)]

    def relax(self, price_s: np.ndarray) -> tuple[float, np.ndarray]:
        """The bound at prices [K, J], and how often each task is run at them."""
        best, loads = np.zeros(self.own.shape[1]), np.zeros_like(self.own)
        for fewest, most in self.ranges:
            values, load = self._earnings(price_s[:, None], fewest, most / fewest)
            earned, chosen = self._best_sets(values, fewest)
            better = earned > best
            best[better], loads[:, better] = earned[better], (load * chosen)[:, better]
        # No origin pays more than its own cloud delay, so only the others follow the price.
        charged = self.own * (price_s[:, None] <= self.cloud_s * (1 + 1e-6))
        paid = self.weights @ (self.own * np.minimum(price_s[:, None], self.cloud_s)).sum((1, 2))
        served = np.where(loads.any(1), loads.sum(1) / np.maximum(charged.sum(1), 1e-9), 0)
        return float(paid - best.sum() - ROUNDING * (paid + best.sum())), served

    def _earnings(self, price_s: np.ndarray, hosted: int, stretch: float) -> tuple[np.ndarray, ...]:
        """[M, J] over the frame, and the loads [K, M, J]: water-filling with two origins."""
        load_s, transfer_s = hosted * self.load_s, hosted * self.transfer_s
        local = np.minimum(stretch * self.own, price_s / (2 * load_s))
        wanted = np.minimum((price_s - transfer_s) / (2 * load_s), stretch * (self.own + self.rest))
        load = np.maximum(wanted, local)
        earned = (price_s - load_s * load) * load - transfer_s * (load - local)
        return np.einsum("k,kmj->mj", self.weights, earned), load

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
