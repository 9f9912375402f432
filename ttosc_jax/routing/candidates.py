"""The few replicas that each origin of a large problem weighs, and the search for better ones.

Arrays are [C, H]: a few places for each row, each with a replica or empty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.axes import computed_once, larger, smaller, smallest, take, total
from ttosc_jax.core.system import MASKED_S, System, transfer_s, with_toll
from ttosc_jax.routing.rows import CANDIDATES, Replicas, Rows

# A full row that makes up the load of this many replicas is split. A lighter one gives up a place.
HEAVY = 2.5


class Places(NamedTuple):
    replica: Array
    transfer_s: Array  # `MASKED_S` for an empty place
    shares: Array
    ahead: Array  # where the momentum points


class Offers(NamedTuple):
    replica: Array
    transfer_s: Array
    least_s: Array  # [H] the lowest price of any replica


def local_replicas(system: System, rows: Rows, replicas: Replicas, load: Array) -> Places:
    """Each row starts with the replica on its own server, if any, up to that one's `load`."""
    cells = system.network.num_cells
    keys, wanted = (
        x.problem * cells + cell for x, cell in ((replicas, replicas.server), (rows, rows.origin))
    )
    replica = jnp.minimum(jnp.searchsorted(keys, wanted), len(keys) - 1).astype(jnp.int32)
    has_local = (keys[replica] == wanted) & (rows.replicas > 0)
    there = has_local[None] & (jnp.arange(CANDIDATES) == 0)[:, None]
    shares = jnp.where(there, smaller(load[replica] / larger(rows.tasks, 1e-30), 1)[None], 0)
    toll_s = system.toll_at(rows.origin[None], rows.origin[None], replicas.service[replica][None])
    travel_s = jnp.where(there, with_toll(0, toll_s), MASKED_S).astype(load.dtype)
    return Places(there * replica[None], travel_s, shares, shares)


def offers(
    system: System,
    s_per_mbit: Array,
    rows: Rows,
    replicas: Replicas,
    price_s: Array,
    paid_s: Array,
    turn: Array,
) -> Offers:
    """One replica for each place, out of every C-th. `paid_s` [H] is what a row pays now.

    If all rows took the cheapest, they would swamp a few replicas. So one that saves more is only
    likelier to be offered.
    """
    lane = (jnp.arange(CANDIDATES, dtype=jnp.int32)[:, None] + turn) % CANDIDATES
    link_row = rows.origin * len(s_per_mbit)
    seed = (
        (rows.origin + (turn << 12)).astype(jnp.uint32)
        ^ lax.bitcast_convert_type(rows.tasks.astype(jnp.float32), jnp.uint32)
    )[None]

    def numbered(rank: Array) -> Array:
        return jnp.where(rank < rows.replicas[None], rows.first[None] + rank, 0)

    def travel_s(rank: Array) -> Array:
        replica = numbered(rank)
        server, service, mbit = (take(x, replica) for x in (*replicas[1:3], replicas.mbit))
        travel_s = transfer_s(take(s_per_mbit, link_row[None] + server), mbit)
        travel_s = with_toll(travel_s, system.toll_at(rows.origin[None], server, service))
        return jnp.where(rank < rows.replicas[None], travel_s, MASKED_S)

    def look(block: Array, best: tuple[Array, ...]) -> tuple[Array, ...]:
        rank = block * CANDIDATES + lane
        asked_s = computed_once(travel_s(rank) + take(price_s, numbered(rank)))
        saving_s = paid_s[None] - asked_s
        score = jnp.where(saving_s > 0, saving_s * saving_s / _uniform(seed, rank), saving_s)
        return (
            larger(score, best[0]),
            jnp.where(score > best[0], block, best[1]),
            smaller(asked_s, best[2]),
        )

    unknown = jnp.full((CANDIDATES, len(paid_s)), jnp.inf, paid_s.dtype)
    blocks = (rows.replicas.max() + CANDIDATES - 1) // CANDIDATES
    start = (-unknown, jnp.zeros(unknown.shape, jnp.int32), unknown)
    _, block, least_s = lax.fori_loop(jnp.int32(0), blocks, look, start)
    rank = block * CANDIDATES + lane
    return Offers(numbered(rank), travel_s(rank), smallest(least_s))


def _uniform(seed: Array, rank: Array) -> Array:
    """Above 0. A multiplicative hash costs a tenth of JAX's generator, and is random enough."""
    bits = (seed * jnp.uint32(0x9E3779B1)) ^ (rank.astype(jnp.uint32) * jnp.uint32(0x85EBCA6B))
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x2C1B3C6D)
    return ((bits >> 12) + 1).astype(jnp.int32).astype(float)


def renewed(
    rows: Rows, places: Places, offered: Offers, price_s: Array, load: Array, wanting: Array
) -> tuple[Rows, Places]:
    """Idle places take better offers. A row that is `wanting` [H] and has none first makes room."""
    weight = places.shares * rows.tasks[None] / larger(take(load, places.replica), 1e-30)
    full, heavy = wanting & (smallest(places.shares) > 0), total(weight) >= HEAVY
    now_s, offered_s = (x.transfer_s + take(price_s, x.replica) for x in (places, offered))
    held = jnp.where(places.transfer_s < MASKED_S, places.replica, -1)
    known = (offered.replica[None] == held[:, None]).any(0)
    leaving = (full & ~heavy)[None] & (weight == smallest(weight)[None])
    new = ((places.shares == 0) | leaving) & ~known & (offered_s < now_s)
    places = Places(
        jnp.where(new, offered.replica, places.replica),
        jnp.where(new, offered.transfer_s, places.transfer_s),
        places.shares,
        jnp.where(new, places.shares, places.ahead),
    )
    return lax.cond(
        (full & heavy).any(), _split, lambda *same: same[:2], rows, places, full & heavy
    )


def _split(rows: Rows, places: Places, chosen: Array) -> tuple[Rows, Places]:
    """Every other place of a chosen row moves to a spare row, with its tasks."""
    height, used = len(chosen), (rows.replicas > 0).sum(dtype=jnp.int32)
    target = used + jnp.cumsum(chosen, dtype=jnp.int32) - 1
    chosen &= target < height
    index = jnp.arange(height, dtype=jnp.int32)
    source = index.at[jnp.where(chosen, target, height)].set(index, mode="drop")
    rows, places, chosen = jax.tree.map(lambda x: x[..., source], (rows, places, chosen))
    copy = source != index
    gone = chosen[None] & ((jnp.arange(CANDIDATES) % 2 == 0)[:, None] == copy[None])
    shares = jnp.where(gone, 0, places.shares)
    # Each half has the tasks of its places, and that part of the cloud's.
    part = jnp.where(chosen, total(shares) / total(places.shares), 1)
    shares /= part[None]
    travel_s = jnp.where(gone, MASKED_S, places.transfer_s)
    ahead = jnp.where(chosen[None], shares, places.ahead)
    return rows._replace(tasks=rows.tasks * part), Places(places.replica, travel_s, shares, ahead)
