"""For routing by queue: what a proxy expects one more request to cost at each destination.

That is `idle + slope * max(n - free, 0)` seconds, where n of this proxy's requests for the service
are under way there. It cannot see any others, so the plan's load stands in for those.
"""

import collections
import math
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.model.pool import waiting
from ttosc_jax.routing.pooled.resources import LATE_TOLL

# Others are taken to leave at least this share of a CPU, and a link is used up to this share.
LEAST_ROOM, LINK_USED = 0.1, 0.7


class Estimate(NamedTuple):
    idle_s: float
    slope_s: float
    free: int


class Estimates:
    def __init__(self, plan: dict[str, Any], cpu_ghz: dict[str, dict[str, float]]) -> None:
        """`plan` is as in plan.json, and `cpu_ghz` is each replica's, by site and service."""
        self._network, self._cpu_ghz = plan["network"], cpu_ghz
        self._is_shared = "cores" in self._network and plan.get("fenced") is False
        self._site, self._service = (
            {name: i for i, name in enumerate(self._network[kind])}
            for kind in ("cells", "services")
        )
        # Gigacycles a second: at each site, at each replica, and there from each site.
        self._loads = collections.defaultdict[tuple, float](float)
        for rule in plan["routing"]:
            gcycles = self._network["task_gcycles"][self._service[rule["service"]]]
            way = (rule["to"], rule["service"], rule["site"])
            for key in (way[:1], way[:2], way):
                self._loads[key] += gcycles * rule["tasks_per_slot"] / plan["slot_seconds"]

    def of(self, site: str, service: str, node: str | None) -> Estimate:
        """A `node` of None is the cloud."""
        network, m, j = self._network, self._site[site], self._service[service]
        if node is None:
            mbps, lag_ms = network["cloud_mbps"][m], network.get("cloud_latency_ms", {m: 0})[m]
            work_s = network["task_gcycles"][j] / network["cloud_ghz"]
            found = Estimate(
                network["cloud_ms"][j] / 1000 if "cloud_ms" in network else work_s, 0, 10**6
            )
        else:
            found, n = self._at_cpu(site, service, node), self._site[node]
            if m == n:
                return found
            mbps = network["link_mbps"][m][n]
            lag_ms = network["latency_ms"][m][n] if "latency_ms" in network else 0
        if not mbps:
            return Estimate(math.inf, 0, 0)
        link_s = network["task_mbit"][j] / mbps
        idle_s = found.idle_s + link_s + lag_ms / 1000
        target_s = (network.get("p95_ms", {j: None})[j] or math.inf) / 1000
        late_s = LATE_TOLL * target_s if link_s + lag_ms / 1000 > target_s / 2 else 0
        # By Little's law, so many under way keep the link busy.
        if link_s and (free := int(LINK_USED * idle_s / link_s)) < found.free:
            found = Estimate(0, max(found.slope_s, _steepness(1, 0) * link_s), free)
        return found._replace(idle_s=idle_s + late_s)

    def _at_cpu(self, site: str, service: str, node: str) -> Estimate:
        network, n = self._network, self._site[node]
        ghz = max(network["cpu_ghz"][n] if self._is_shared else self._cpu_ghz[node][service], 1e-9)
        cores = (
            max(network["cores"][n] * ghz / network["cpu_ghz"][n], 1) if "cores" in network else 1
        )
        whole = self._loads[(node,) if self._is_shared else (node, service)]
        others = min(max(whole - self._loads[node, service, site], 0) / ghz, 1 - LEAST_ROOM)
        work_s = network["task_gcycles"][self._service[service]] * cores / ghz
        # What one more request adds to the others' queue, by its derivative.
        crowding = float(waiting(np.array([others]), np.array([cores]))[1][0]) / cores
        idle_s = work_s * math.sqrt(1 + crowding)
        slope_s = work_s / cores / math.sqrt(1 - others) * _steepness(cores, whole / ghz)
        return Estimate(idle_s, slope_s, max(round(cores * (1 - others)) - 1, 0))


def _steepness(cores: float, load: float) -> float:
    """A request that has to wait also delays those that come after it, of which a higher `load`
    brings more. Demand may have risen since the plan, so at least half of a full load is assumed.

    In simulations of random networks, this is as fast as the best fixed limit for each.
    """
    return 1 + 2 * math.sqrt(cores) * min(max(load, 0.5), 1)
