"""The moves of the local search, ranked by estimates from one routing. Deployments are [M, J]."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.axes import computed_once, each_slot, larger, smaller
from ttosc_jax.core.storage import Storage
from ttosc_jax.core.system import MASKED_S, System
from ttosc_jax.planning.columns import column_tasks
from ttosc_jax.planning.placement.gains import Gains

# Pairs of servers that are considered for a trade in one round.
TRADING_PAIRS = 10


class Move(NamedTuple):
    flips: Array  # [M, J]
    marks: Array  # [M, J] what not to try again if the move fails
    parts: Array  # independent moves that it combines
    gain_s: Array  # the estimate for its best part


def entries(storage: Storage, holds: Array, gains: Gains) -> tuple[Array, Array]:
    """[M, J] what a newcomer gains if it is added, and in the best swap that makes room for it."""
    lacking = storage.sizes - storage.free(holds)[:, None]
    # A swap keeps the number of services, so it dilutes nothing.
    leaving = jnp.where(holds, gains.direct, jnp.inf)
    enough = storage.sizes.T[:, :, None] >= lacking[None]
    loss = jnp.where(enough, leaving.T[:, :, None], jnp.inf).min(0)
    return jnp.where(lacking <= 0, gains.net, -jnp.inf), gains.in_place - loss


def local_moves(storage: Storage, holds: Array, gains: Gains, tried: Array, stride: Array) -> Move:
    """The best add, drop or swap of each of up to `stride` servers."""
    cells, services = holds.shape
    service, server = jnp.arange(services)[None], jnp.arange(cells)
    add, swap = entries(storage, holds, gains)
    score = jnp.where(tried, -jnp.inf, jnp.where(holds, -gains.net, jnp.maximum(add, swap)))

    choice, value = score.argmax(1), score.max(1)
    chosen = service == choice[:, None]
    swaps = (chosen & ~holds & (swap > add)).any(1, keepdims=True)
    lacking = storage.sizes[server, choice] - storage.free(holds)
    out = jnp.where(holds & (storage.sizes >= lacking[:, None]), gains.direct, jnp.inf)
    flips = chosen | (swaps & (service == out.argmin(1)[:, None]))

    # Estimates for the same service do not add up, so only its best move goes ahead.
    tied = (value[:, None] == value[None]) & (server[:, None] < server[None])
    rank = ((value[:, None] > value[None]) | tied).sum(0)
    leader = jnp.where(flips, rank[:, None], cells).min(0, keepdims=True)
    clear = ~(flips & (leader < rank[:, None])).any(1)
    moves = (clear & ((value > 0) | (rank == 0)) & (rank < stride))[:, None]
    return Move(flips & moves, chosen & moves, moves.sum(dtype=jnp.int32), value.max())


def moving_costs(system: System, holds: Array, demand: Array, load: Array) -> Array:
    """[S, M, M, J] task-seconds, for each service that a server holds, if it ran there the `load`
    of a replica on another. That other is on axis 1. The other arrays are [S, M, J].

    A replica serves its own cell first.
    """
    (slots, cells, services), network = demand.shape, system.network
    sharing = jnp.broadcast_to(larger(holds.sum(-1, keepdims=True), 1) * 1.0, demand.shape)
    asked, load, sharing = map(column_tasks, (demand, load, sharing))
    # The mean over the other cells, of which those without a link count as slow and not as lost.
    link = smaller(system.s_per_mbit, 1 / network.cloud_mbps[:, None])
    inbound_s = link.sum(0)[:, None] / max(cells - 1, 1) * network.task_mbit[None]
    moving, speed = load[:, None], computed_once(each_slot(system.speed, slots) / sharing)
    remote = moving - smaller(moving, asked[None])
    whole_s = smaller(system.model.busy_s(moving, speed[None]), MASKED_S)
    if system.has_tolls:
        toll_s = jnp.asarray(system.toll_s)
        local_s = toll_s[np.arange(cells), np.arange(cells)]
        others_s = (toll_s.sum(0) - local_s) / max(cells - 1, 1)
        whole_s += moving * each_slot(local_s, slots)[None]
        whole_s += remote * each_slot(others_s - local_s, slots)[None]
    cost = computed_once(remote * each_slot(inbound_s, slots)[None] + whole_s / sharing[None])
    return cost.reshape(cells, cells, slots, services).transpose(2, 0, 1, 3)


def trade(storage: Storage, holds: Array, moving_s: Array, tried: Array, key: Array) -> Move:
    """The best trade between two servers: one service each way, one service, or all of them.

    Adds and drops reach these only through worse deployments. The estimate keeps each replica's
    load: `moving_s` [M, M, J] is the frame's mean of `moving_costs`.
    """
    cells, services = holds.shape
    hosted, free = holds.sum(-1), storage.free(holds)
    one, other = _pairs(cells, key)
    source, target = jnp.stack([one, other]), jnp.stack([other, one])  # [2, P]
    here, there = moving_s[source, source], moving_s[source, target]
    k_source, k_target = hosted[source, None], hosted[target, None]
    movable = holds[source] & ~holds[target] & ~tried[source]
    value = jnp.where(movable, k_source * here - k_target * there, -jnp.inf)

    # [2, P, J, J] whether a server has room for the first service in place of the second.
    sizes = storage.sizes[target]
    room = sizes[..., None] - sizes[..., None, :] <= free[target, None, None]
    fits = room[0] & room[1].swapaxes(1, 2)
    both = jnp.where(fits, value[0, :, :, None] + value[1, :, None, :], -jnp.inf)
    all_here = here.sum(-1, keepdims=True)
    single = value + (all_here - here) - (all_here[::-1] + there)
    single = jnp.where(sizes <= free[target, None], single, -jnp.inf)
    possible = storage.fits(holds[source], target) & ~tried[source].any(-1)
    whole = jnp.where(possible, (k_source * (here - there)).sum(-1), -jnp.inf).sum(0)

    scores = jnp.stack([both.max((1, 2)), single[0].max(-1), single[1].max(-1), whole])
    kind, pair = jnp.divmod(scores.argmax(), len(one))
    given, taken = jnp.divmod(both[pair].argmax(), services)
    service = jnp.arange(services)
    options = [
        (service == given) | (service == taken),
        service == single[0, pair].argmax(),
        service == single[1, pair].argmax(),
        holds[one[pair]] ^ holds[other[pair]],
    ]
    server = jnp.arange(cells)[:, None]
    flips = jnp.stack(options)[kind][None] & ((server == one[pair]) | (server == other[pair]))
    return Move(flips, flips & holds, jnp.int32(1), jnp.where(cells > 1, scores.max(), -jnp.inf))


def _pairs(cells: int, key: Array) -> tuple[Array, Array]:
    if cells * (cells - 1) <= 2 * TRADING_PAIRS:
        one, other = np.triu_indices(cells, 1 if cells > 1 else 0)
        return jnp.asarray(one), jnp.asarray(other)
    one, ahead = jax.random.randint(key, (2, TRADING_PAIRS), 0, cells * (cells - 1))
    return one % cells, (one + 1 + ahead % (cells - 1)) % cells
