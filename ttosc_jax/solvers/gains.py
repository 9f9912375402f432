"""What each service is worth on each server, estimated from one optimal routing and its prices.

Flipping `d[n, j]` has two effects. The tasks of service j move: that is water-filling at server n
against the prices of the other nodes. And the other services of n get a different share of its CPU
and links: their cost there is proportional to the number of services, so by the envelope theorem
the change is that cost over that number. Arrays are [origin, server, slot x service].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ttosc_jax.model.delay import cloud_delay_s, link_s_per_mbit, slot_weights
from ttosc_jax.model.network import Network
from ttosc_jax.solvers.axes import larger, smaller, smallest, total
from ttosc_jax.solvers.problems import MASKED_S
from ttosc_jax.solvers.water_filling import water_level


class Gains(NamedTuple):
    """Seconds of the frame's mean delay, [M, J], with the service on the server against without."""

    direct: Array  # saved for the service's own tasks
    dilution: Array  # added for the server's other services

    @property
    def net(self) -> Array:
        return self.direct - self.dilution


def marginal_gains(network: Network, deployment: Array, demand: Array, routing: Array) -> Gains:
    """For one frame: `deployment` [M, J], `demand` [K, M, J] and its optimal `routing`."""
    slots, cells, services = demand.shape

    def each_slot(x: Array) -> Array:
        return jnp.tile(x, slots)

    tasks = demand.astype(float).transpose(1, 0, 2).reshape(cells, -1)
    shares = routing.transpose(2, 3, 0, 1).reshape(cells, cells + 1, -1)
    flows, in_cloud = shares[:, :-1] * tasks[:, None], total(shares[:, -1] * tasks)
    holds = each_slot(deployment)
    hosted = deployment.sum(-1, keepdims=True).astype(float)
    sharing = hosted + ~holds  # k_n with this service on the server
    cloud_s = each_slot(cloud_delay_s(network))
    transfer_s = link_s_per_mbit(network)[..., None] * (sharing * each_slot(network.task_mbit))
    load_s = sharing * each_slot(network.task_gcycles) / network.cpu_ghz[:, None]

    load = total(flows)
    cost = total(flows * transfer_s) + load_s * load * load
    price_s = jnp.where(holds, transfer_s + 2 * load_s * load, MASKED_S)
    elsewhere_s = smaller(_least_of_others(price_s), cloud_s[:, None])
    # The other replicas, taken together, get dearer by twice this for each task that they gain.
    ease = jnp.where(holds, 1 / load_s, 0)
    others = total(ease) - ease
    pooled_s = jnp.where(total(holds.astype(jnp.int32)) > holds, 1 / larger(others, 1e-12), 0)

    # Without a replica, its tasks raise the price of the others until that meets the cloud's.
    headroom_s = total(flows * (cloud_s[:, None] - elsewhere_s)) / larger(load, 1e-12)
    absorbed = smaller(load, headroom_s / larger(2 * pooled_s, 1e-12))
    crowding = pooled_s * absorbed * absorbed + headroom_s * (load - absorbed)
    kept = total(flows * elsewhere_s) + crowding - cost
    added = _new_replica(elsewhere_s - transfer_s, tasks[:, None], load_s, pooled_s, in_cloud)

    def over_frame(x: Array) -> Array:
        weights = slot_weights(demand.astype(float))[None, :, None]
        return total(x.reshape(cells, slots, services) * weights, 1)

    own_cost = over_frame(cost)
    return Gains(
        direct=over_frame(jnp.where(holds, kept, added)),
        dilution=(own_cost.sum(-1, keepdims=True) - own_cost) / larger(hosted, 1),
    )


def _least_of_others(price_s: Array) -> Array:
    """[M, M, C] for each origin and server, the lowest price among the other servers."""
    least = smallest(price_s, 1)[:, None]
    is_least = price_s <= least
    second = smallest(jnp.where(is_least, MASKED_S, price_s), 1)[:, None]
    alone = total(is_least.astype(price_s.dtype), 1)[:, None] < 2
    return jnp.where(is_least & alone, second, least)


def _new_replica(
    saving_s: Array, tasks: Array, load_s: Array, pooled_s: Array, in_cloud: Array
) -> Array:
    """The saving from a new replica. Once the cloud is empty, it relieves the other replicas."""

    def marginal_s(load: Array) -> Array:
        return 2 * (load_s * load + pooled_s * larger(load - in_cloud, 0))

    level, _ = water_level(saving_s, tasks, marginal_s)
    load = smaller(level / (2 * load_s), (level / 2 + pooled_s * in_cloud) / (load_s + pooled_s))
    relief = larger(load - in_cloud, 0)
    surplus = level * load - load_s * load * load - pooled_s * relief * relief
    return total(tasks * larger(saving_s - level, 0)) + surplus
