"""One server's subproblem in the aggregated bound: what tasks pay, and what the server earns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.axes import computed_once, larger, total
from ttosc_jax.core.system import System, transfer_s


class Subproblem(NamedTuple):
    system: System
    local: Any  # [M, K, J] tasks
    reach: Any  # [M, rings, K, J] the local ones and those of the rings up to each
    weights: Any  # [K]
    s_per_mbit: Any  # [M, rings] of each ring's fastest link
    share: Any  # [M, J] of each server's storage
    component: Any  # [M] the connected one that each cell is in
    linked: Any  # [M, M] 1 where the column's cell reaches the row's server
    latency_s: Any  # [M, rings] the least of each ring and of those beyond it


class Prices(NamedTuple):
    shared_s: Array  # [components, K, J] for running a task
    extra_s: Array  # [M, J] for each task within reach of a replica, whether it runs it or not


def payments(subproblem: Subproblem, prices: Prices) -> tuple[Array, Array]:
    """[M, J] what the tasks pay, none more than its cloud delay, and the extras within reach."""
    cloud_s = subproblem.system.cloud_s[:, None]
    tasks = subproblem.weights[None, :, None] * subproblem.local
    shared_s = jnp.minimum(prices.shared_s[subproblem.component], cloud_s)
    extra = total(tasks * jnp.minimum(prices.extra_s[:, None], cloud_s - shared_s), 1)
    within_reach = jnp.matmul(subproblem.linked, extra, precision="highest")
    return total(tasks * shared_s, 1) + extra, within_reach


def offered(
    subproblem: Subproblem, shared_s: Array, counts: Array, server: Array
) -> tuple[Array, Array]:
    """Earnings [counts, J] without the extras, and loads [K, counts, J].

    It is water-filling from the local cell outwards. One server's arrays stay in the cache.
    """
    system, hosted = subproblem.system, counts[:, None]
    model, network, charges = system.model, system.network, system.charges
    # Where a resource is allocated, no service gets more than all of it.
    on_cpu, on_link = (
        1 + 0 * hosted if x else hosted for x in (system.split.cpu, system.split.link)
    )
    speed = computed_once(system.speed_at(server, (None, slice(None))) / on_cpu)[None]
    rows = (
        shared_s[subproblem.component[server]],
        subproblem.local[server],
        subproblem.reach[server],
    )
    price_s, local, reach = (computed_once(x)[..., None, :] for x in rows)
    links = computed_once(subproblem.s_per_mbit[server])[:, None, None]
    travel_s = computed_once(transfer_s(links, (on_link * network.task_mbit[None])[None]))[:, None]
    if system.has_tolls:
        travel_s += subproblem.latency_s[server][:, None, None, None]
    if charges:
        travel_s += charges.moved_mbit * network.task_mbit[None, None, None]
        price_s -= charges.gcycle[server] * network.task_gcycles[None, None]
    load, spent_s = model.load_at(price_s, speed, local), 0 * price_s
    for ring_s, tasks in zip(travel_s, reach, strict=True):
        more = larger(model.load_at(price_s - ring_s, speed, tasks), load)
        load, spent_s = more, spent_s + ring_s * (more - load)
    earned = price_s * load - model.busy_s(load, speed) - spent_s
    if charges:
        earned -= charges.replica[server]
    return total(computed_once(subproblem.weights[:, None, None] * earned)), load


def earnings(subproblem: Subproblem, shared_s: Array, count: Array) -> Array:
    """[M, J] for servers that hold so many services."""
    servers = jnp.arange(len(subproblem.local))
    return lax.map(lambda server: offered(subproblem, shared_s, count[None], server)[0][0], servers)
