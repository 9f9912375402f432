"""OR-Library's p-median problems: p nodes of a graph, with the least sum of distances to all.

There is one service with at most p replicas, one task at each node, and a far cloud.
"""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network
from ttosc_jax.model.rules import Rules
from ttosc_jax.studies.benchmarks.records.files import MOST_CELLS, Numbers
from ttosc_jax.studies.benchmarks.records.program import Program


class PMedian:
    kind = "p-median"

    def __init__(self, numbers: Numbers) -> None:
        head = numbers.take("the first line", 1, (1, MOST_CELLS), (0, 1e12), (1, MOST_CELLS))
        nodes, edges, self.medians = head[:, 0].tolist()
        lengths = np.full((nodes, nodes), np.inf)
        # Of a repeated edge the last counts.
        for one, other, length in numbers.take("the edges", edges, *[(1, nodes)] * 2, (0, 1e7)).T:
            lengths[one - 1, other - 1] = lengths[other - 1, one - 1] = length
        self.distance = shortest_path(csgraph_from_dense(lengths, null_value=np.inf))
        for node in np.flatnonzero(np.isinf(self.distance[0]))[:1]:
            raise InputError(f"{numbers.path}: no path leads from node 1 to node {node + 1}.")

    def problem(self) -> dict[str, Any]:
        """The arguments of `plan_deployment`."""
        ones = np.ones(len(self.distance))
        network = Network(
            service_gb=[1],
            task_mbit=[0],
            task_gcycles=[1e-6],
            storage_gb=ones,
            cpu_ghz=1e9 * ones,
            link_mbps=1000 * np.ones(self.distance.shape),
            cloud_mbps=1000 * ones,
            cloud_ghz=1e9,
            latency_ms=self.distance,
            cloud_latency_ms=2 * self.distance.max() + 1,
        )
        rules = Rules(max_replicas=[self.medians])
        return {"network": network, "demand": ones[None, :, None], "rules": rules}

    def score(self, held: np.ndarray) -> int | None:
        """The sum of distances. None unless there are 1 to p medians."""
        fine = 1 <= held.sum() <= self.medians
        return int(self.distance[:, held[:, 0]].min(1).sum()) if fine else None

    def program(self) -> Program:
        node, median = np.indices(self.distance.shape).reshape(2, -1)
        budget, room = np.zeros(len(self.distance), int), np.array([self.medians])
        return Program(
            node, median, 0 * node, self.distance.ravel(), True, np.ones(1), budget, room
        )
