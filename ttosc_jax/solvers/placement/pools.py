"""A cheap model of a large network: the cells that reach a server pool their tasks and replicas.

It needs no routing. Each replica is spread over the tasks that reach it, and counts in another
server's pool by the tasks that the two have in common.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.model.objective import per_task, slot_weights
from ttosc_jax.model.system import System
from ttosc_jax.solvers.placement.gains import Gains


class Pools(NamedTuple):
    """Of each server's neighbourhood."""

    tasks: Array  # [M, J] the load that a task finds there
    pooled: Array  # [M, J] their share of all tasks
    own: Array  # [M, J] the own cell's share of all tasks
    cloud_s: Array  # [M, J]
    s_per_mbit: Array  # [M, 2] of the fastest link, and of the mean one
    near: Array  # [M, M] 1 where the column's cell is in the row's pool
    latency_s: Array  # [M, 2] as `s_per_mbit`


class Supply(NamedTuple):
    """Replicas as a pool has them [J], or as each origin does [J, M]."""

    replicas: Array
    speed: Array
    thinness: Array  # their speeds, times the services that share their links
    covered: Array  # the tasks that reach any, as a share of all tasks


def pools_of(system: System, slots: Array, weights: Array) -> Pools:
    """For `slots` [S, M, J], whose task-seconds count by `weights` [S, J]."""
    network, link = system.network, system.s_per_mbit
    latency_s = jnp.broadcast_to(network.latency_ms / 1000, link.shape)
    mbit = network.task_mbit.mean() + 1e-9
    # A cell is near if a usual task gets there sooner than to the cloud.
    later_s = latency_s - jnp.reshape(network.cloud_latency_ms, (-1, 1)) / 1000
    near = ((link + later_s / mbit) * network.cloud_mbps[:, None] < 1).T.astype(slots.dtype)

    def add(
        sums: tuple[Array, Array], slot: tuple[Array, Array]
    ) -> tuple[tuple[Array, Array], None]:
        tasks, weight = slot
        pooled = near @ tasks
        # A share of a task stands for the chance of a whole one.
        found = pooled + per_task(near @ (tasks * (1 - tasks).clip(0)), pooled)
        squares = pooled * jnp.minimum(found, tasks.sum(0)[None])
        return (sums[0] + weight[None] * tasks, sums[1] + weight[None] * squares), None

    own, squares = lax.scan(add, (0 * slots[0], 0 * slots[0]), (slots, weights))[0]
    pooled, remote = near @ own, near * (link.T > 0) * (own.sum(1) + 1e-20)[None]

    def least_and_mean(ways: Array) -> Array:
        inbound = jnp.where(remote > 0, ways.T, 0)
        mean = per_task((remote * inbound).sum(1), remote.sum(1))
        return jnp.stack([jnp.where(remote > 0, inbound, mean[:, None]).min(1), mean], 1)

    return Pools(
        per_task(squares, pooled),
        pooled,
        own,
        per_task(near @ (own * system.cloud_s), pooled),
        least_and_mean(link),
        near,
        least_and_mean(latency_s),
    )


def offers(system: System, pools: Pools, server: Array, service: Array, hosted: Array) -> Array:
    """[4, ...] what a replica adds for each share of all tasks that reaches it, and last 1."""
    each = per_task(1.0, pools.pooled[server, service])
    power = each * system.network.cpu_ghz[server] / system.network.task_gcycles[service]
    return jnp.stack([each, power / jnp.maximum(hosted, 1), power, 0 * each + 1])


def all_offers(system: System, pools: Pools, deployment: Array) -> Array:
    """[4, M, J]."""
    server, service = jnp.indices(deployment.shape, sparse=True)
    return deployment[None] * offers(system, pools, server, service, deployment.sum(1)[:, None])


def by_origin(reached: Array, own: Array) -> Array:
    """`Supply` [4, J, M], from the sum of the offers that each origin reaches, and its share."""
    there = reached[3] > 0.5
    return (there * own)[None] * jnp.concatenate([reached[:3].clip(0), there[None]])


def joining(system: System, pools: Pools, server: Array, others: Supply, counts: Array) -> Array:
    """[counts, J] the mean delay that a replica saves, if its server holds so many services."""
    tasks, pooled, own, cloud_s, (fastest, usual) = (x[server] for x in pools[:5])
    network, model, counts = system.network, system.model, counts[:, None]
    speed = (network.cpu_ghz[server] / network.task_gcycles)[None] / counts

    def link_s(replicas: Array | int) -> Array:
        """The more replicas an origin can choose from, the better the link that it finds."""
        return network.task_mbit * (
            fastest + (usual - fastest) * 2 / (jnp.maximum(replicas, 1) + 1)
        )

    def toll_s(replicas: Array | int) -> Array:
        """Of a task from another cell, beyond that of one from the server's own."""
        nearest, mean = pools.latency_s[server]
        moved_s = network.task_mbit * (system.charges.moved_mbit if system.charges else 0)
        return moved_s + nearest + (mean - nearest) * 2 / (jnp.maximum(replicas, 1) + 1)

    def saved_s(
        part: Array | int, replicas: Array | int, power: Array, thinness: Array
    ) -> tuple[Array, Array]:
        """For that `part` of the pool's tasks, by the task; and the load of a unit of speed."""
        found = part * tasks + (1 - part) * jnp.minimum(tasks, 1)
        each = jnp.where(power * replicas > 0, per_task(power, replicas), 1)
        saving_s = cloud_s - per_task(thinness, power) * link_s(replicas)
        if system.has_tolls:
            saving_s -= toll_s(replicas) + system.toll_at(server, server, jnp.arange(len(tasks)))
        load = model.load_at(saving_s, each, per_task(found, replicas))
        return per_task(
            part * replicas * (saving_s * load - model.busy_s(load, each)), found
        ), load / each

    covered = per_task(others.covered, pooled).clip(max=1)
    power, thinness = others.speed[None] + speed, others.thinness[None] + speed * counts
    together_s, pace = saved_s(1, others.replicas + 1, power, thinness)
    alone_s, own_pace = saved_s(1 - covered, 1, speed, speed * counts)
    # The others cannot help with tasks that do not reach them.
    shares = speed >= (1 - covered)[None] * power
    gain_s = jnp.where(shares, together_s - saved_s(covered, *others[:3])[0][None], alone_s)
    # Its own cell's tasks need no link.
    mine, load = per_task(own, pooled), speed * jnp.where(shares, pace, own_pace)
    local = own[None] * jnp.minimum(load / (mine * tasks + 1 - mine).clip(1e-9)[None], 1)
    spared_s = counts * link_s(others.replicas + 1)[None]
    if system.has_tolls:
        spared_s += toll_s(others.replicas + 1)[None]
    return pooled[None] * gain_s + local * spared_s


def pooled_gains(system: System, deployment: Array, frame: Array) -> Gains:
    """`marginal_gains` for a large network."""
    pools, hosted = pools_of(system, frame, slot_weights(frame)[:, None]), deployment.sum(1)
    offered = all_offers(system, pools, deployment)
    reached = offered.swapaxes(1, 2) @ pools.near
    pooled = by_origin(reached, pools.own.T) @ pools.near.T
    # Without the server's own replicas, and the tasks that reach only those.
    only_one = ((abs(reached[3] - 1) < 0.5) * pools.own.T) @ pools.near.T
    own = jnp.concatenate([offered[:3] * pools.pooled[None], (deployment * only_one.T)[None]])
    others = (pooled.swapaxes(1, 2) - own).clip(0)
    others *= (others[3] > 1e-5 * pools.pooled)[None]

    def one(own: tuple[Array, Supply]) -> Array:
        return joining(system, pools, *own, jnp.maximum(hosted[own[0]] + jnp.arange(-1.0, 2), 1))

    fewer, now, more = lax.map(one, (jnp.arange(len(hosted)), Supply(*others))).swapaxes(0, 1)
    relief, burden = deployment * (fewer - now), (deployment * (now - more)).sum(1, keepdims=True)
    dilution = jnp.where(deployment, relief.sum(1, keepdims=True) - relief, burden)
    return Gains(jnp.where(deployment, now, more), dilution, now)
