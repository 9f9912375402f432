"""A frame as a list, which grows with the tasks and not with slots x cells x services.

An entry is the tasks of one service from one origin in one slot. A column is one service in one
slot. Entries are sorted by service, slot and origin.
"""

from typing import Any

import jax
import numpy as np

from ttosc_jax.core.system import System
from ttosc_jax.planning.placement.best_response.curves import Curves
from ttosc_jax.support.thresholds import MOST_ENTRIES

# Queues are left out if at their worst they come to this share of the shortest trips.
NEGLIGIBLE = 1e-3


class Entries:
    """Of `frame` [K, M, J], whose task-seconds count by `weights` [K, J]."""

    def __init__(self, system: System, frame: np.ndarray, weights: np.ndarray) -> None:
        self.routed_system, self.frame = system, thinned(np.asarray(frame), MOST_ENTRIES)
        self.system = system = jax.tree.map(lambda x: np.asarray(x, float), system)
        self.slots, self.cells, self.services = frame.shape
        self.service, slot, self.origin = np.nonzero(self.frame.transpose(2, 0, 1))
        self.tasks = self.frame[slot, self.origin, self.service].astype(float)
        self.column = self.service * self.slots + slot
        self.column_weight = np.asarray(weights, float).T.ravel()
        self.weight = self.column_weight[self.column]
        self.cloud_s = np.asarray(system.cloud_at(self.origin, self.service))
        self.curves, network = Curves(system.checked), system.network

        with np.errstate(divide="ignore"):
            self.s_per_mbit = np.ascontiguousarray(1 / abs(network.link_mbps.T))
        np.fill_diagonal(self.s_per_mbit, 0)
        self._mbit = np.maximum(network.task_mbit, 1e-30)
        self.linked = np.isfinite(self.s_per_mbit)  # [server, origin]
        self.latency_s = np.broadcast_to(np.transpose(network.latency_ms) / 1000, self.linked.shape)
        self._first = np.searchsorted(self.service, np.arange(self.services + 1))
        self._by_origin = np.argsort(self.origin, kind="stable")
        self.at_origin = np.bincount(self.origin, minlength=self.cells)
        self.of_service = np.diff(self._first)

    def __len__(self) -> int:
        return len(self.tasks)

    def with_services(self, services: np.ndarray) -> np.ndarray:
        return ranges(self._first[services], self.of_service[services])

    def with_origins(self, origins: np.ndarray) -> np.ndarray:
        first = self.at_origin.cumsum() - self.at_origin
        return self._by_origin[ranges(first[origins], self.at_origin[origins])]

    def ways(self, entry: np.ndarray, server: Any) -> tuple[np.ndarray, Any]:
        """The transfer on a whole link, which is infinite without one, and the toll."""
        origin, service = self.origin[entry], self.service[entry]
        toll_s = self.system.toll_at(origin, server, service)
        link_s = self.s_per_mbit[server, origin] * self._mbit[service]
        return link_s, 0 * self.tasks[entry] if toll_s is None else toll_s

    def queues_matter(self, most: np.ndarray) -> bool:
        """For servers that hold at `most` [M] services. If not, tasks take their shortest way."""
        if not most.any() or not len(self):
            return False
        if self.system.checked.has_cores:  # the slowest server need not have the slowest cores
            return True
        network, servers = self.system.network, np.flatnonzero(most)
        slowest = servers[(network.cpu_ghz[servers] / most[servers]).argmin()]
        load = np.bincount(self.column, self.tasks)
        speed = self.system.speed_at(slowest, np.arange(len(load)) // self.slots) / most[slowest]
        worst_s = self.curves.busy_s(load, speed)[load > 0] * self.column_weight[load.nonzero()]
        others = self.linked & (most > 0)[:, None] & ~np.eye(self.cells, dtype=bool)
        nearest_s = np.where(others, self.latency_s, np.inf).min(0)[self.origin]
        trips_s = (self.weight * self.tasks) @ np.minimum(nearest_s, self.cloud_s)
        return bool(worst_s.sum() > NEGLIGIBLE * trips_s)


def ranges(first: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Runs of consecutive numbers, joined."""
    return (first - length.cumsum() + length).repeat(length) + np.arange(length.sum())


def thinned(frame: np.ndarray, most: int) -> np.ndarray:
    """With about so many entries at most, unless those are whole tasks.

    A forecast gives a sliver of a task to every pair. Slivers are gathered into equal lumps along
    each origin's slots, so each pair and each service keeps its total to within one lump.
    """
    if np.count_nonzero(frame) <= most:
        return frame
    lump = next((x for x in 2.0 ** np.arange(-8, 0) if np.minimum(frame / x, 1).sum() <= most), 1)
    slivers = np.where(frame < lump, frame, 0).T
    lumps = np.floor(slivers.reshape(len(slivers), -1).cumsum(1, float) / lump + 0.5)
    gathered = lump * np.diff(lumps, prepend=0).reshape(slivers.shape).T
    return np.where(frame < lump, gathered, frame).astype(frame.dtype)
