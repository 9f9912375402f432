"""What routed requests wait, and the best routing of each slot with its costs."""

from typing import Any, NamedTuple

import jax
import numpy as np

from ttosc_jax.core.p4j import Solved
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.system import System
from ttosc_jax.model.pool import KNEE, waiting
from ttosc_jax.routing.flows import Flows, added_up
from ttosc_jax.routing.pooled.resources import Resources
from ttosc_jax.routing.pooled.weights import best_weights
from ttosc_jax.support.threads import in_threads

# Slots are solved together up to so many origins with demand, and so many loads.
ROWS_AT_ONCE, LOADS_AT_ONCE = 2**12, 2**22
# The variance of the time at a CPU over its squared mean, and what crowding adds to that. Tables do
# not say how work varies, so these give a 95th percentile between those of exponential and of
# heavy-tailed work.
IDLE_SPREAD, BUSY_SPREAD = 1.2, 0.7


class Delays(NamedTuple):
    """Of each flow."""

    fixed_s: np.ndarray  # the latency, and the transfer on idle links
    varying_s: np.ndarray  # the mean of the work, and of all that other requests add
    variance: np.ndarray  # of that
    used: np.ndarray  # the load of its CPU; 0 in the cloud


def resources_of(system: System, held: np.ndarray, shares: Shares | None) -> Resources:
    pool = system.split.pool
    return Resources(system, None if pool.shares_cores else (shares or Shares.equal(held)).cpu)


def delays_of(resources: Resources, flows: Flows, slots: int, *, steady: bool = True) -> Delays:
    """Routing takes queues to be `steady`. The counts of a log are no rates, though: a queue that
    is nearly full needs longer than a slot to build up, and then waits are shorter.
    """
    named = (flows.slot, flows.origin, flows.node, flows.service)
    (fixed_s, work_s), (way, resource, use) = resources.idle_s(*named), resources.uses(*named)
    place = flows.slot[way] * resources.count + resource
    loads = np.bincount(place, use * flows.tasks[way], slots * resources.count)
    busy, stretch, slot_s = np.flatnonzero(loads), np.zeros(len(loads)), resources.pool.slot_s
    servers, used = resources.servers(*np.divmod(busy, resources.count)), loads[busy].clip(max=KNEE)
    stretch[busy] = waiting(used, servers)[0] / used.clip(1e-9) * (servers > 0)
    if not steady:
        requests = np.bincount(place, flows.tasks[way], len(loads))[busy].clip(1)
        stretch[busy] /= 1 + used / requests / (1 - used) ** 2 / 2
    # An overload builds up a backlog, at least over its own slot.
    added_s = slot_s * (use * stretch[place] + (loads[place] - 1).clip(0) / 2)
    # The first entries are each flow's CPU, and the others its links. A link's variance is that of
    # processor sharing with a fixed size.
    count = len(fixed_s)
    cpu_s, link_s = work_s + added_s[:count], added_s[count:]
    crowded, whole_s = added_s[:count] / cpu_s.clip(1e-30), link_s + slot_s * use[count:]
    on_links = np.bincount(way[count:], link_s * (2 * whole_s + link_s) / 3, count)
    return Delays(
        fixed_s,
        cpu_s + np.bincount(way[count:], link_s, count),
        cpu_s**2 * (IDLE_SPREAD + BUSY_SPREAD * crowded**2) + on_links,
        loads[place[:count]] * (flows.node < resources.cells),
    )


def solve_pooled(system: System, held: np.ndarray, demand: np.ndarray, shares: Any) -> Solved:
    """As `route_slots`. The costs leave out tolls for being late, which no request waits."""
    (count, cells, services), tolerance = demand.shape, float(system.solver.tolerance)
    most = max(np.count_nonzero(demand, (1, 2)).max(initial=0), 1)
    size = max(min(ROWS_AT_ONCE // most, LOADS_AT_ONCE // (cells * (cells + services))), 1)

    def solve(first: int) -> Solved:
        there, tasks, split = jax.tree.map(
            lambda x: x[first : first + size], (held, demand, shares)
        )
        resources = resources_of(system, there, split)
        found = best_weights(system, there, tasks[:, None], None, resources.cpu_share)
        slot, service, origin, node, share = found.shares
        flows = found.shares._replace(tasks=share * tasks[slot, origin, service])
        each_s = np.add(*delays_of(resources, flows, len(tasks))[:2])
        each_s += resources.charged_s(origin, node, service)
        cost = added_up(flows.tasks * each_s, (slot, service), (len(tasks), services))
        certified = found.gap_s <= tolerance * (found.objective_s - found.gap_s)
        gap, every = found.gap_s[:, None] * tasks.sum(1), np.ones(cost.shape, np.int32)
        moved = flows._replace(slot=slot + first)
        return Solved(moved, cost, gap, found.iterations * every, certified[:, None] & (every > 0))

    flows, *facts = zip(*in_threads(solve, range(0, count, size)), strict=True)
    return Solved(Flows.joined([*flows]), *map(np.concatenate, facts))
