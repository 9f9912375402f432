"""What each service is worth on each server, estimated from one optimal routing and its prices.

Flipping `d[n, j]` has two effects. The tasks of service j move: that is water-filling at server n
against the prices of the other nodes. And the other services of n get a different share of its CPU
and links: their cost there is proportional to the number of services, so by the envelope theorem
the change is that cost over that number, corrected for the load that gives way to other nodes.
Arrays are [origin, server, column], where a column is one service in one slot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.model.delay import cloud_delay_s, link_s_per_mbit, slot_weights
from ttosc_jax.model.network import Network
from ttosc_jax.solvers.axes import computed_once, larger, smaller, sum_over, total
from ttosc_jax.solvers.columns import Columns, column_tasks, over_columns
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


class _Servers(NamedTuple):
    """[M, C] each server as the service of a column finds it."""

    absent_s: Array  # huge where it lacks the service
    load_s: Array
    pooled_s: Array  # the other replicas get dearer by twice this for each task that they gain
    give: Array  # from 0 to 1, how far its load gives way to the other replicas when it slows down


class _Origins(NamedTuple):
    tasks: Array  # [origins, 1, C]
    transfer_s: Array  # [origins, M, C]
    cloud_s: Array  # [origins, C]
    shares: Array  # [origins, M + 1, C]


def marginal_gains(network: Network, deployment: Array, demand: Array, routing: Array) -> Gains:
    """For one frame: `deployment` [M, J], `demand` [K, M, J] and its optimal `routing`."""
    slots, cells, services = demand.shape
    demand = demand.astype(float)
    hosted = deployment.sum(-1, keepdims=True).astype(float)
    sharing = hosted + ~deployment  # k_n with this service on the server
    load_s = sharing * network.task_gcycles / network.cpu_ghz[:, None]
    ease = jnp.where(deployment, 1 / load_s, 0)
    others = deployment.sum(0, keepdims=True) > deployment
    pooled_s = jnp.where(others, 1 / larger(ease.sum(0, keepdims=True) - ease, 1e-12), 0)
    give = jnp.where(others, load_s / (load_s + pooled_s), 0)
    servers = _Servers(MASKED_S * ~deployment, load_s, pooled_s, give)
    tasks, link_s, cloud_s = column_tasks(demand), link_s_per_mbit(network), cloud_delay_s(network)

    def kernel(columns: Columns) -> tuple[Array, ...]:
        origins = _Origins(
            tasks=columns.by_origin(tasks)[:, None],
            transfer_s=columns.transfer_s(link_s, sharing * network.task_mbit),
            cloud_s=columns.by_origin_and_service(cloud_s),
            shares=columns.shares(routing),
        )
        return _terms(hosted, _Servers(*map(columns.by_service, servers)), origins)

    terms = over_columns(demand, kernel, [(cells,)] * 4)
    weights = slot_weights(demand)[None, :, None]
    direct, with_one_more, with_one_less, new_cost = (
        total(computed_once(x).reshape(cells, slots, services) * weights, 1) for x in terms
    )
    dilution = jnp.where(
        deployment,
        with_one_less.sum(-1, keepdims=True) - with_one_less,
        with_one_more.sum(-1, keepdims=True),
    )
    return Gains(direct, dilution, in_place=direct + new_cost / larger(hosted + 0.5, 1))


def _terms(hosted: Array, servers: _Servers, origins: _Origins) -> tuple[Array, ...]:
    """[M, C] task-seconds: the direct gain, the dilution up and down, and a newcomer's cost."""
    absent_s, load_s, pooled_s, give = servers
    tasks, transfer_s, cloud_s, shares = origins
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

    give = jnp.where(in_cloud > 0, 1, give)
    return (
        jnp.where(absent_s > 0, added, kept),
        cost / (larger(hosted, 1) + give),
        cost / larger(hosted - give, 1),
        load_s * new_load * new_load,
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
