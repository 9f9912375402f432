"""Local search: add, drop and swap services on the exact objective, with restarts.

Marginal gains rank the moves, and the scheduler judges them. Each round tries one deployment, and
a search that has run out of moves restarts from a shaken copy of its best. So every search in a
batch does useful work in every round.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.axes import total
from ttosc_jax.core.storage import Storage
from ttosc_jax.core.system import System, flows_of
from ttosc_jax.planning.placement.batched_search import Objective, Priced, run_rounds
from ttosc_jax.planning.placement.gains import Gains, gains_of, slot_terms
from ttosc_jax.planning.placement.moves import Move, local_moves, moving_costs, trade

# The gains are estimates, so moves that seem to lose up to this share of the delay are tried too.
DOUBT = 2e-3
# Failures in a row after which a search restarts.
PATIENCE = 3
# A restart empties each server, and removes each service from all servers, about this often.
SHAKEN_SERVERS, SHAKEN_SERVICES = 1.0, 2.0
# An emptied server starts again with about this many random services.
SEEDS = 2.0
# Newcomers that stand in for each other each seem to gain nothing, and their wait would be free.
# So a wait costs at least this share of a server's part of the delay.
LEAST_GAIN = 0.05


class _Point(NamedTuple):
    deployment: Array  # [M, J]
    delay_s: Array
    gains: Gains
    moving_s: Array  # [M, M, J] what a replica would cost on another server


class _Search(NamedTuple):
    proposal: Array  # [M, J]
    restart: Array  # whether it is taken whatever its delay
    marks: Array  # [2, M, J] what not to try again if it fails
    parts: Array  # independent moves that it combines
    current: _Point
    best: Array  # [M, J]
    best_s: Array
    tried: Array  # [2, M, J] marks of the local moves and trades that failed from the current point
    failures: Array
    stride: Array  # how many servers move at once


def local_search(
    system: System, storage: Storage, objective: Objective, starts: Any, key: Array, rounds: int
) -> Any:
    """[B, M, J] the best of the searches from `starts` [B, S, M, J]."""
    (batch, restarts, *shape), real = starts.shape, objective.frames.dtype
    count, start = batch * restarts, starts.reshape(-1, *shape)
    each = jax.tree.map(lambda x: x.repeat(restarts, 0), objective)
    numbers = np.arange(count, dtype=np.int32) % restarts
    zeros: Any = np.zeros(start.shape, real)
    unknown: Any = np.full(count, np.inf, real)
    point = _Point(start, unknown, Gains(zeros, zeros, zeros), zeros[:, None].repeat(shape[0], 1))
    unmarked, none = np.zeros((count, 2, *shape), bool), np.zeros(count, np.int32)
    first: Any = (start, none == 0, unmarked, none, point, start, unknown, unmarked, none, none)
    shared, state = (storage, key), _Search._make(first)
    last = run_rounds(_measure, _advance, system, shared, each, numbers, state, rounds)
    winner = last.best_s.reshape(batch, restarts).argmin(1)
    return last.best.reshape(starts.shape)[np.arange(batch), winner]


def _measure(system: System, slots: Priced) -> tuple[Any, ...]:
    held, shares, demand, weights, frame_tasks, routing, cost = slots
    terms = slot_terms(system, held, shares, frame_tasks, demand, routing)
    load = total(flows_of(routing[..., :-1], demand), 2).swapaxes(1, 2)
    return (
        (cost * weights).sum(1),
        [x * weights[:, None] for x in terms],
        moving_costs(system, held, demand, load) * weights[:, None, None],
    )


def _advance(
    system: System,
    shared: Any,
    per_search: Any,
    state: _Search,
    sums: Any,
    split: Any,
    round_: Array,
) -> _Search:
    (storage, key), (*charges, number), (delay_s, terms, moving_s) = shared, per_search, sums
    gains = gains_of(system, state.proposal, split[0], split[1], terms)
    state = _after(state, _charged(_Point(state.proposal, delay_s, gains, moving_s), *charges))
    current, holds = state.current, state.current.deployment
    key = jax.random.fold_in(jax.random.fold_in(key, number), round_ + 1)
    for_trade, for_shake = jax.random.split(key)
    local = local_moves(storage, holds, current.gains, state.tried[0], state.stride)
    traded = trade(storage, holds, current.moving_s, state.tried[1], for_trade)
    trades = traded.gain_s > local.gain_s
    move: Move = jax.tree.map(lambda a, b: jnp.where(trades, a, b), traded, local)
    restart = (move.gain_s <= -DOUBT * current.delay_s) | (state.failures >= PATIENCE)
    return state._replace(
        proposal=jnp.where(restart, _shake(storage, state.best, for_shake), holds ^ move.flips),
        restart=restart,
        marks=jnp.stack([move.marks & ~trades, move.marks & trades]),
        parts=move.parts,
    )


def _charged(point: _Point, worth: Array | None, holding_s: Array | None) -> _Point:
    """With the wait for new images, and with what replicas cost."""
    deployment, delay_s, gains, moving_s = point
    if worth is not None:
        lost_s = (1 / worth - 1) * jnp.maximum(gains.net, LEAST_GAIN * delay_s / len(deployment))
        delay_s += (lost_s * deployment).sum()
        gains = gains.less(lost_s)
    if holding_s is not None:
        delay_s = delay_s + (holding_s * deployment).sum()
        gains = gains.less(holding_s)
    return _Point(deployment, delay_s, gains, moving_s)


def _after(state: _Search, new: _Point) -> _Search:
    cells, accept = len(new.deployment), state.restart | (new.delay_s < state.current.delay_s)
    blame = ~accept & (state.parts == 1)  # only a lone move is known to be at fault
    record = new.delay_s < state.best_s
    stride = jnp.where(accept, jnp.minimum(2 * state.stride, cells), state.parts // 2)
    return state._replace(
        current=jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, state.current),
        best=jnp.where(record, new.deployment, state.best),
        best_s=jnp.where(record, new.delay_s, state.best_s),
        tried=~accept & (state.tried | blame & state.marks),
        failures=jnp.where(accept, 0, state.failures + blame),
        stride=jnp.where(state.restart, cells, jnp.maximum(stride, 1)),
    )


def _shake(storage: Storage, deployment: Array, key: Array) -> Array:
    cells, services = deployment.shape
    draws = jax.random.uniform(key, (1 + cells, 1 + services))
    emptied = draws[1:, :1] < SHAKEN_SERVERS / (cells + 1)
    removed = draws[:1, 1:] < SHAKEN_SERVICES / (services + 2)
    # Left empty, a server would take the same large service again, where two small ones gain more.
    seeded = storage.fill((emptied & (draws[1:, 1:] < SEEDS / (services + 2))) * draws[1:, 1:])
    return deployment & ~emptied & ~removed | seeded
