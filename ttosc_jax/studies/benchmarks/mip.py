"""A frame's placement for SCIP, as a mixed-integer program with cones. It is exact.

`holds[n, j, k]` is 1 if server n has service j and k services in all. Loads and transfers are split
by k, which makes sharing linear. The busy time is in perspective form, `load^2 / holds`, whose
relaxation is far tighter than the plain square's. SCIP also gets a start.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.core.errors import import_extra
from ttosc_jax.core.network import Network
from ttosc_jax.core.objective import slot_weights
from ttosc_jax.core.system import System
from ttosc_jax.planning.bounds.lagrangian import most_services
from ttosc_jax.routing.scheduler import schedule

# With its defaults SCIP stays at the root. These did best on validation demand.
SETTINGS = {
    "nlp/disable": True,
    "separating/maxroundsroot": 10,
    "propagating/obbt/freq": -1,
    "branching/pscost/priority": 100_000,
}


class Found(NamedTuple):
    plans: list[tuple[float, np.ndarray]]  # the seconds of solving after which each was known
    delay_s: float  # of the best, by SCIP's own routing
    bound_s: float


def solve(network: Network, frame: np.ndarray, start: np.ndarray, limit_s: float) -> Found:
    """For `frame` [K, M, J], from the deployment `start`. Building the model is not timed."""
    program = _Program(network, start)
    routing = np.asarray(schedule(network, start, frame).routing, float)
    routing /= routing.sum(-1, keepdims=True)
    for slot, weight, shares in zip(frame.astype(float), slot_weights(frame), routing, strict=True):
        for service in np.flatnonzero(slot.any(0)).tolist():
            program.add_routing(service, slot[:, service], float(weight), shares[service])
    return program.solved(limit_s)


class _Program:
    def __init__(self, network: Network, start: np.ndarray) -> None:
        self.scip = import_extra("pyscipopt", "mip", "The mixed-integer peer")
        self.model, self.network, self.start = self.scip.Model(), network, start
        self.model.hideOutput()
        self.first: list[tuple[Any, float]] = []
        self.holds: dict[tuple[int, int, int], Any] = {}
        self.counts, total = range(1, most_services(network) + 1), self.scip.quicksum
        services = range(network.num_services)
        for n in range(network.num_cells):
            has = {k: self._variable(start[n].sum() == k, kind="B") for k in self.counts}
            self.model.addCons(total(has.values()) <= 1)
            for k in self.counts:
                hosted = [
                    self._variable(start[n, j] and start[n].sum() == k, kind="B") for j in services
                ]
                self.holds |= {(n, j, k): hosted[j] for j in services}
                self.model.addCons(total(hosted) == k * has[k])
                used = total(
                    float(size) * x for size, x in zip(network.service_gb, hosted, strict=True)
                )
                self.model.addCons(used <= float(network.room_gb[n]) * has[k])
                for x in hosted:
                    self.model.addCons(x <= has[k])

    def _variable(self, first: Any, cost: float = 0, most: Any = None, kind: str = "C") -> Any:
        variable = self.model.addVar(vtype=kind, ub=most, obj=cost)
        self.first.append((variable, float(first)))
        return variable

    def add_routing(self, j: int, tasks: np.ndarray, weight: float, first: np.ndarray) -> None:
        """P4-j in one slot. `first` [M, M + 1] is the start's routing."""
        network, add, total = self.network, self.model.addCons, self.scip.quicksum
        cloud_s, cells = np.asarray(System(network).cloud_s)[:, j], range(network.num_cells)
        rates = np.where(np.eye(len(cells), dtype=bool), np.inf, network.link_mbps)
        link_s, origins = network.task_mbit[j] / np.maximum(rates, 1e-9), np.flatnonzero(tasks)
        flows = {
            (m, n): self._variable(first[m, n] * tasks[m], -weight * cloud_s[m], tasks[m])
            for m, n in itertools.product(origins, cells)
            if link_s[m, n] < cloud_s[m]
        }
        self.model.addObjoffset(weight * float(tasks @ cloud_s))
        for m in origins:
            add(total(flows.get((m, n), 0) for n in cells) <= tasks[m])
        for n in cells:
            if not (near := [m for m in origins if (m, n) in flows]):
                continue
            came, times = first[near, n] * tasks[near], link_s[near, n]
            fastest_s, loads, travels = min(times[times > 0], default=0), [], []
            for k in self.counts:
                holds, chosen = self.holds[n, j, k], self.start[n].sum() == k
                each_s = k * network.task_gcycles[j] / network.cpu_ghz[n]
                # No optimum runs a task at a higher marginal cost than the cloud's.
                most = min(tasks[near].sum(), 1.01 * cloud_s.max() / (2 * each_s))
                load = self._variable(chosen * came.sum(), 0, most)
                travel = self._variable(chosen * came @ times, weight * k)
                square = self._variable(chosen * came.sum() ** 2, weight * each_s, most**2)
                add(load <= most * holds)
                add(load * load <= square * holds)
                add(travel <= times.max() * load)
                add(travel >= fastest_s * (load - tasks[n] * holds))
                loads.append(load)
                travels.append(travel)
            add(total(loads) == total(flows[m, n] for m in near))
            add(total(travels) == total(link_s[m, n] * flows[m, n] for m in near))
            for m in near:
                add(flows[m, n] <= tasks[m] * total(self.holds[n, j, k] for k in self.counts))

    def solved(self, limit_s: float) -> Found:
        model, first = self.model, self.model.createSol()
        for variable, value in self.first:
            model.setSolVal(first, variable, value)
        model.addSol(first)
        model.setParams({"limits/time": limit_s, "limits/gap": 1e-3})
        model.setParams(SETTINGS)
        model.optimize()
        plans = []
        for solution in model.getSols():
            plan = np.zeros_like(self.start)
            for (n, j, _), holds in self.holds.items():
                plan[n, j] |= model.getSolVal(solution, holds) > 0.5
            plans.append((model.getSolTime(solution), plan))
        return Found(
            sorted(plans, key=lambda x: x[0]), model.getPrimalbound(), max(model.getDualbound(), 0)
        )
