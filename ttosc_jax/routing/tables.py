"""Gathers small P4-j problems from slots and networks, and makes routings of their solutions."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.axes import computed_once, take, total
from ttosc_jax.core.p4j import Problems, Solution
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.system import MASKED_S, System, transfer_s, with_toll
from ttosc_jax.routing.index_lists import first_set


class Slots(NamedTuple):
    """Problem `b * J + j` is service j in slot b."""

    deployment: Array  # [B, M, J]
    hosted: Array  # [B, M] services on each server, and at least 1
    demand: Array  # [B, M, J]
    shares: Shares | None


class Tables(NamedTuple):
    """Of N networks. The slots are shared out among them in equal runs."""

    s_per_mbit: Array  # [N, M, M]
    speed: Any  # [N, M, J]
    cloud_s: Array  # [N, M, J]
    task_mbit: Array  # [N, J]
    toll_s: Any  # [N, M, M, J] or None

    @classmethod
    def of(cls, systems: System, tolls: bool) -> "Tables":
        """Each array of `systems` has the leading axis N."""

        def one(single: System) -> "Tables":
            toll_s, mbit = single.toll_s if tolls else None, single.network.task_mbit
            return cls(single.s_per_mbit, single.speed, single.cloud_s, mbit, toll_s)

        return jax.vmap(one)(systems)


def gathered(tables: Tables, slots: Slots, ids: Array, width: int) -> tuple[Problems, Array]:
    """The problems `ids`, with the server of each replica, or M. An id from B x J on is padding."""
    (batch, cells, services), networks = slots.demand.shape, len(tables.cloud_s)
    real = ids < batch * services
    slot, service = jnp.divmod(jnp.where(real, ids, 0), services)
    network = slot // (batch // networks) if networks > 1 else 0
    cell = jnp.arange(cells, dtype=jnp.int32)[:, None]
    first, origin = slot * cells * services + service, network * cells + cell
    holds = take(slots.deployment, first + cell * services) & real
    servers = first_set(holds, width)
    server = jnp.minimum(servers, cells - 1)
    if slots.shares:
        on_cpu, on_link = (take(x, first + server * services) for x in slots.shares.divisors)
    else:
        on_cpu = on_link = computed_once(take(slots.hosted, slot * cells + server))
    way = origin[None] * cells + server[:, None]
    if networks > 1:
        link = computed_once(take(tables.s_per_mbit, way))
    else:
        # Choosing among a few columns is vector code, which a gather is not.
        columns = (
            jnp.where(server[:, None] == n, tables.s_per_mbit[:, :, n, None], 0)
            for n in range(cells)
        )
        link = functools.reduce(jnp.add, columns)
    mbit = computed_once(on_link * take(tables.task_mbit, network * services + service))
    toll_s = None if tables.toll_s is None else take(tables.toll_s, way * services + service)
    travel_s = with_toll(transfer_s(link, mbit[:, None]), toll_s)
    replica = (network * cells + server) * services + service
    # Stored, since XLA makes no vector code of anything that is fused with a gather.
    problems = Problems(
        tasks=computed_once(jnp.where(real, take(slots.demand, first + cell * services), 0)),
        transfer_s=computed_once(jnp.where((servers < cells)[:, None], travel_s, MASKED_S)),
        speed=jax.tree.map(lambda x: take(x, replica) / on_cpu, tables.speed),
        cloud_s=computed_once(take(tables.cloud_s, origin * services + service)),
        local=servers[:, None] == cell,
        present=servers < cells,
    )
    return problems, servers


def routing_of(solution: Solution, servers: Array) -> Array:
    """[C, M, M + 1] whole blocks, which are cheaper to write than single entries."""
    there = servers[:, None, None] == jnp.arange(len(solution.to_cloud))[:, None]
    to_edge = total(jnp.where(there, computed_once(solution.to_edge)[:, :, None], 0))
    whole = jnp.concatenate([to_edge, computed_once(solution.to_cloud)[:, None]], 1)
    return whole.transpose(2, 0, 1)
