"""What each service is worth on each server, estimated from one optimal routing and its prices.

Flipping `d[n, j]` has two effects. The tasks of service j move: that is water-filling at server n
against the prices of the other nodes. And the other services of n get a different share of its CPU
and links: their cost there is proportional to the number of services, so by the envelope theorem
the change is that cost over that number, corrected for the load that gives way to other nodes.
Arrays are [origin, server, slot x service].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.model.delay import cloud_delay_s, link_s_per_mbit, slot_weights
from ttosc_jax.model.network import Network
from ttosc_jax.solvers.axes import computed_once, each_slot, larger, smaller, sum_over, total
from ttosc_jax.solvers.problems import MASKED_S
from ttosc_jax.solvers.water_filling import savings_above, water_level


class Gains(NamedTuple):
    """Seconds of the frame's mean delay, [M, J], with the service on the server against without."""

    direct: Array  # saved for the service's own tasks
    dilution: Array  # added for the server's other services
    in_place: Array  # `direct` for a newcomer that takes the place of another service

    @property
    def net(self) -> Array:
        return self.direct - self.dilution


def marginal_gains(network: Network, deployment: Array, demand: Array, routing: Array) -> Gains:
    """For one frame: `deployment` [M, J], `demand` [K, M, J] and its optimal `routing`."""
    slots, cells, services = demand.shape

    hosted = deployment.sum(-1, keepdims=True).astype(float)
    sharing = hosted + ~deployment  # k_n with this service on the server
    load_s = sharing * network.task_gcycles / network.cpu_ghz[:, None]
    # The other replicas, taken together, get dearer by twice this for each task that they gain.
    ease = jnp.where(deployment, 1 / load_s, 0)
    others = deployment.sum(0, keepdims=True) > deployment
    pooled_s = jnp.where(others, 1 / larger(ease.sum(0, keepdims=True) - ease, 1e-12), 0)
    transfer_s = link_s_per_mbit(network)[..., None] * (sharing * network.task_mbit)[None]
    # How far a replica's load gives way to the other replicas when it slows down, from 0 to 1.
    give = jnp.where(others, load_s / (load_s + pooled_s), 0)
    fixed = (MASKED_S * ~deployment, load_s, pooled_s, give, transfer_s, cloud_delay_s(network))
    absent_s, load_s, pooled_s, give, transfer_s, cloud_s = (each_slot(x, slots) for x in fixed)
    tasks = computed_once(demand.astype(float).transpose(1, 0, 2).reshape(cells, 1, -1))
    shares = computed_once(routing.transpose(2, 3, 0, 1).reshape(cells, cells + 1, -1))
    flows = computed_once(shares[:, :-1] * tasks)
    in_cloud = sum_over(jnp.multiply, shares[:, -1:], tasks)

    load = total(flows)
    cost = sum_over(jnp.multiply, flows, transfer_s) + load_s * load * load
    price_s = computed_once(transfer_s + (absent_s + 2 * load_s * load)[None])
    elsewhere_s = _least_of_others(price_s, cloud_s)

    # Without a replica, its tasks raise the price of the others until that meets the cloud's.
    moved = sum_over(jnp.multiply, flows, elsewhere_s)
    headroom = larger(sum_over(jnp.multiply, flows, cloud_s[:, None]) - moved, 0)
    headroom_s = headroom / larger(load, 1e-12)
    absorbed = smaller(load, headroom_s / larger(2 * pooled_s, 1e-12))
    kept = moved + pooled_s * absorbed * absorbed + headroom_s * (load - absorbed) - cost
    saving_s = computed_once(elsewhere_s - transfer_s)
    added, new_load = _new_replica(saving_s, tasks, load_s, pooled_s, in_cloud)

    def over_frame(x: Array) -> Array:
        weights = slot_weights(demand.astype(float))[None, :, None]
        return total(computed_once(x).reshape(cells, slots, services) * weights, 1)

    give = jnp.where(in_cloud > 0, 1, give)
    with_one_more = over_frame(cost / (larger(hosted, 1) + give))
    with_one_less = over_frame(cost / larger(hosted - give, 1))
    dilution = jnp.where(
        deployment,
        with_one_less.sum(-1, keepdims=True) - with_one_less,
        with_one_more.sum(-1, keepdims=True),
    )
    direct = over_frame(jnp.where(absent_s > 0, added, kept))
    return Gains(
        direct=direct,
        dilution=dilution,
        in_place=direct + over_frame(load_s * new_load * new_load) / larger(hosted + 0.5, 1),
    )


def _least_of_others(price_s: Array, cloud_s: Array) -> Array:
    """[M, M, C] for each origin and server, the lowest price among the other nodes."""

    def offer(lowest: tuple[Array, Array], price: Array) -> tuple[tuple[Array, Array], None]:
        least, second = lowest
        return (smaller(least, price), smaller(second, larger(least, price))), None

    by_server = price_s.swapaxes(0, 1)
    (least, second), _ = lax.scan(offer, (cloud_s, cloud_s), by_server)
    return computed_once(jnp.where(price_s <= least[:, None], second[:, None], least[:, None]))


def _new_replica(
    saving_s: Array, tasks: Array, load_s: Array, pooled_s: Array, in_cloud: Array
) -> tuple[Array, Array]:
    """A new replica's saving and load. Once the cloud is empty, it relieves the other replicas."""

    def marginal_s(load: Array) -> Array:
        return 2 * (load_s * load + pooled_s * larger(load - in_cloud, 0))

    level, _ = water_level(saving_s, tasks, marginal_s)
    load = smaller(level / (2 * load_s), (level / 2 + pooled_s * in_cloud) / (load_s + pooled_s))
    relief = larger(load - in_cloud, 0)
    surplus = level * load - load_s * load * load - pooled_s * relief * relief
    return savings_above(level, saving_s, tasks) + surplus, load
