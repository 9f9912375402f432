"""For routing by queue: the delay that a proxy expects of each destination.

A request is expected to take `idle + slope * n` seconds, where n of this proxy's requests are under
way there. The proxy cannot see the other proxies' requests, so the slope stands for them too.
"""

import collections
import math
from typing import Any

# A replica that the plan fills further would look infinitely slow.
FULLEST = 0.95


class Estimates:
    def __init__(self, plan: dict[str, Any], cpu_ghz: dict[str, dict[str, float]]) -> None:
        """`plan` is as in plan.json, and `cpu_ghz` is each replica's, by site and service."""
        self._network, self._plan, self._cpu_ghz = plan["network"], plan, cpu_ghz
        self._site, self._service = (
            {name: i for i, name in enumerate(self._network[kind])}
            for kind in ("cells", "services")
        )
        # Requests a second at each replica: from all sites, and from each.
        self._rates = collections.defaultdict[tuple, float](float)
        for rule in plan["routing"]:
            rate = rule["tasks_per_slot"] / plan["slot_seconds"]
            self._rates[rule["to"], rule["service"]] += rate
            self._rates[rule["to"], rule["service"], rule["site"]] += rate

    def cloud_s(self, site: str, service: str) -> float:
        network, m, j = self._network, self._site[site], self._service[service]
        way_s = network["task_mbit"][j] / network["cloud_mbps"][m]
        way_s += network["cloud_latency_ms"][m] / 1000 if "cloud_latency_ms" in network else 0
        if "cloud_ms" in network:
            return way_s + network["cloud_ms"][j] / 1000
        return way_s + network["task_gcycles"][j] / network["cloud_ghz"]

    def replica_s(self, site: str, service: str, node: str) -> tuple[float, float]:
        """The delay with none under way, which is infinite without a link, and the slope."""
        network, n, ghz = self._network, self._site[node], self._cpu_ghz[node][service]
        capacity = max(ghz / network["task_gcycles"][self._service[service]], 1e-9)
        cores = network["cores"][n] * ghz / network["cpu_ghz"][n] if "cores" in network else 1
        rate = min(self._rates[node, service], FULLEST * capacity)
        spare, ours = capacity - rate, min(self._rates[node, service, site], rate)
        # The geometric mean of what a request adds if it is alone, and under the plan's load.
        slope_s = 1 / math.sqrt(spare * (spare + ours))
        work_s = (max(cores, 1) - 1) / capacity + slope_s
        return self._way_s(site, service, node) + work_s, slope_s

    def _way_s(self, site: str, service: str, node: str) -> float:
        network, m, n = self._network, self._site[site], self._site[node]
        if m == n:
            return 0
        share = self._plan.get("link_share", {}).get(node, {}).get(service)
        mbps = network["link_mbps"][m][n] * (share or 1 / len(self._cpu_ghz[node]))
        latency_s = network["latency_ms"][m][n] / 1000 if "latency_ms" in network else 0
        return latency_s + network["task_mbit"][self._service[service]] / mbps if mbps else math.inf
