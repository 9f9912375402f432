"""A cheap model of a large network: the cells that reach a server pool their tasks and replicas.

It needs no routing. It is close where all cells reach each other, or none do. In between, another
server's replica counts by the overlap of the two neighbourhoods.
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
    weight: Array  # [M, J] what one of those task-seconds adds to the mean delay
    own: Array  # [M, J] the part of the tasks that is the server's own cell's
    cloud_s: Array  # [M, J]
    s_per_mbit: Array  # [M, 2] of the fastest link, and of the mean one
    spent_here: Array  # [M, M] the share of the column's replicas that serves the row's pool
    missed: Array  # [M, M] the logarithm of the share of the row's pool that cannot reach them


class Others(NamedTuple):
    """[J] the replicas that other servers put into a pool."""

    replicas: Array
    speed: Array
    thinness: Array  # their speeds, times the services that share their links
    missed: Array


def pools_of(system: System, slots: Array, weights: Array) -> Pools:
    """For `slots` [S, M, J], whose task-seconds count by `weights` [S, J]."""
    network, link = system.network, system.s_per_mbit
    near = (link * network.cloud_mbps[:, None] < 1).T.astype(slots.dtype)  # [server, origin]

    def add(squares: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        tasks, weight = slot
        pooled = near @ tasks
        # A share of a task stands for the chance of a whole one.
        found = pooled + per_task(near @ (tasks * (1 - tasks).clip(0)), pooled)
        return squares + weight[None] * pooled * jnp.minimum(found, tasks.sum(0)[None]), None

    shares = (slots * weights[:, None]).sum(0)
    pooled, asked = near @ shares, shares.sum(1) + 1e-9 * shares.sum() + 1e-30
    tasks = per_task(lax.scan(add, jnp.zeros_like(shares), (slots, weights))[0], pooled)
    common, remote = (near * asked[None]) @ near.T, (near * (1 - jnp.eye(len(near)))) * asked[None]
    size, inbound = jnp.diagonal(common), jnp.where(remote > 0, link.T, 0)
    mean = per_task((remote * inbound).sum(1), remote.sum(1))
    return Pools(
        tasks,
        per_task(pooled, tasks),
        per_task(shares, pooled).clip(max=1),
        per_task(near @ (shares * system.cloud_s), pooled),
        jnp.stack([jnp.where(remote > 0, inbound, mean[:, None]).min(1), mean], 1),
        common / size[None],
        jnp.log((1 - common / size[:, None]).clip(1e-9)),
    )


def joining(system: System, pools: Pools, server: Array, others: Others, counts: Array) -> Array:
    """[counts, J] the mean delay that a replica saves, if its server holds so many services."""
    tasks, weight, own, cloud_s, (fastest, usual) = (x[server] for x in pools[:5])
    network, model, counts = system.network, system.model, counts[:, None]
    speed = (network.cpu_ghz[server] / network.task_gcycles)[None] / counts

    def link_s(replicas: Array) -> Array:
        """The more replicas an origin can choose from, the better the link that it finds."""
        return network.task_mbit * (
            fastest + (usual - fastest) * 2 / (jnp.maximum(replicas, 1) + 1)
        )

    def cost(tasks: Array, pool: Others) -> tuple[Array, Array]:
        """Against the cloud, and the tasks that stay in the pool."""
        each = jnp.where(pool.speed > 0, per_task(pool.speed, pool.replicas), 1)
        saving_s = cloud_s - per_task(pool.thinness, pool.speed) * link_s(pool.replicas)
        load = model.load_at(saving_s, each, per_task(tasks, pool.replicas))
        return pool.replicas * (model.busy_s(load, each) - saving_s * load), pool.replicas * load

    # Tasks that reach no other replica do not lighten the load of those that do.
    covered = -jnp.expm1(others.missed)
    found = covered * tasks + (1 - covered) * jnp.minimum(tasks, 1)
    before = cost(found, others)[0] * per_task(covered * tasks, found)
    pooled = others.speed[None] + speed
    joined = Others(
        others.replicas + 1, pooled, others.thinness[None] + speed * counts, others.missed
    )
    after, served = cost(tasks, joined)
    # Its own cell's tasks need no link.
    mine = own * tasks
    local = mine[None] * jnp.minimum(
        served * speed / pooled / jnp.maximum(mine + 1 - own, 1e-9)[None], 1
    )
    return weight[None] * (before[None] - after + local * counts * link_s(joined.replicas)[None])


def pooled_gains(system: System, deployment: Array, frame: Array) -> Gains:
    """`marginal_gains` for a large network."""
    network, held = system.network, deployment * 1.0
    pools = pools_of(system, frame, slot_weights(frame)[:, None])
    hosted, apart = held.sum(1), 1 - jnp.eye(len(held))
    power, here = (
        held * network.cpu_ghz[:, None] / network.task_gcycles[None],
        pools.spent_here * apart,
    )
    speed = power / jnp.maximum(hosted, 1)[:, None]
    others = Others(here @ held, here @ speed, here @ power, (pools.missed * apart) @ held)

    def one(own: tuple[Array, Others]) -> Array:
        counts = jnp.maximum(hosted[own[0]] + jnp.arange(-1, 2), 1)
        return joining(system, pools, *own, counts)

    fewer, now, more = lax.map(one, (jnp.arange(len(held)), others)).swapaxes(0, 1)
    relief, burden = held * (fewer - now), (held * (now - more)).sum(1, keepdims=True)
    dilution = jnp.where(deployment, relief.sum(1, keepdims=True) - relief, burden)
    return Gains(jnp.where(deployment, now, more), dilution, now)
