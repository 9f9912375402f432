"""Runs many searches side by side. In each round, each proposes a deployment to be routed.

A round has three programs: the scheduler, a tally of what the slots show, and the search's move.
On the host, slots go in pieces of one size and searches in groups of one size. So each program is
compiled once for a network, whatever the policy, the episodes or the length of a frame, and a
search can stop after any round. Only the services that a proposal touches are routed again.
An accelerator runs many rounds in one program, and is spared the way to the host and back in each.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.core.arrays import is_traced
from ttosc_jax.core.axes import equal_batches
from ttosc_jax.core.device import on_cpu
from ttosc_jax.core.objective import task_weights
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.system import System
from ttosc_jax.planning.allocation import QUICK, allocated
from ttosc_jax.routing.batches import piece_slots
from ttosc_jax.routing.choice import typed
from ttosc_jax.routing.packing import solve_slots
from ttosc_jax.routing.vmap_rule import solve_traced
from ttosc_jax.support.budget import out_of_time
from ttosc_jax.support.programs import Program
from ttosc_jax.support.threads import in_threads
from ttosc_jax.support.thresholds import MOST_SEARCHES, SEARCH_ENTRIES

# A time limit leaves a search these, which fill empty servers.
FEWEST_ROUNDS = 16


class Objective(NamedTuple):
    """What each of N searches minimises."""

    frames: Any  # [N, K, M, J]
    weights: Any  # [N, K, J] what a task-second counts
    worth: Any  # [N, M, J] the share of its gain that a replica earns after its wait, or None
    holding_s: Any  # [N, M, J] what a replica costs, or None

    @classmethod
    def of(cls, system: System, frames: Any, weights: Any, worth: Any, pulls: Any) -> "Objective":
        def real(x: Any) -> Any:
            return x.astype(float) if is_traced(x) else np.asarray(x, jnp.result_type(float))

        frames = real(frames)
        weights = task_weights(frames) if weights is None else real(weights)
        return cls(frames, weights, worth, system.holding_s(weights, pulls))


class Priced(NamedTuple):
    """S slots, each under the proposal of its search."""

    deployment: Array  # [S, M, J]
    shares: Shares | None  # [S, M, J]
    demand: Array  # [S, M, J]
    weights: Array  # [S, J] what a task-second counts
    frame_tasks: Array  # [S, J] of the whole frame, by those weights
    routing: Array  # [S, J, M, M + 1]
    cost: Array  # [S, J]


# (system, priced) -> arrays [S, ...], which are added up over the slots of each search
Measure = Callable[[System, Priced], Any]
# For one search:
# (system, shared, (worth, holding_s, number), state, sums, (shares, frame_tasks), round) -> state
Move = Callable[..., Any]


class _Piece(NamedTuple):
    search: Any  # [S] to which each slot belongs
    demand: Any  # [S, M, J] with none for padding
    weights: Any  # [S, J]


def run_rounds(
    measure: Measure,
    move: Move,
    system: System,
    shared: Any,
    objective: Objective,
    numbers: Any,
    state: Any,
    rounds: Any,
) -> Any:
    """The last states of N searches, whose random choices follow from their `numbers` [N].

    `state` has that leading axis too. `state.proposal` is the deployment to price next.
    """
    count, slots, cells, services = objective.frames.shape
    each = (*objective[:2], (*objective[2:], numbers), state)
    traced = is_traced(system, shared, each, rounds)
    most = max(1, SEARCH_ENTRIES // (slots * cells * cells * services))
    # Shares are allocated for whole frames, and a trace is compiled for its own shapes anyway.
    piece = None if traced or system.split else piece_slots(cells, services)
    room = piece and int(np.clip(piece // 3, 1, MOST_SEARCHES))
    index = equal_batches(count, min(most, room or most))
    if traced:

        def run(group: Any) -> Any:
            frames, weights, per_search, state = group
            given = (system, shared, per_search, _frame_tasks(frames, weights))
            pieces = _pieces(jnp, frames, weights, frames[..., 0, 0].size)
            rounds_of = _Rounds(measure, move, pieces, *given)
            return rounds_of.traced(0, rounds, (state, *rounds_of.first(jnp)))[0]

        ends = lax.map(run, jax.tree.map(lambda x: jnp.asarray(x)[index], each))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], ends)
    each, system = jax.device_get(each), typed(system)._replace(split=system.split)
    size, apart = index.shape[1], (*each[2:], _frame_tasks(*each[:2]))

    def on_host(group: np.ndarray) -> Any:
        frames, weights = (x[group] for x in each[:2])
        padded = np.resize(group, room or size)
        per_search, state, tasks = jax.tree.map(lambda x: x[padded], apart)
        length = piece or size * slots
        length *= 1 if on_cpu() else -(-size * slots // length)
        pieces = _pieces(np, frames, weights, length)
        rounds_of = _Rounds(measure, move, pieces, system, shared, per_search, tasks)
        return jax.tree.map(lambda x: x[:size], rounds_of.on_host(state, rounds))

    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *in_threads(on_host, index))


class _Rounds:
    """Of one group of searches."""

    def __init__(self, measure: Measure, move: Move, pieces: list[_Piece], *given: Any) -> None:
        self.measure, self.move, self.pieces = measure, move, pieces
        self.system, self.shared, self.per_search, self.tasks = jax.device_put(given)
        self.placed = jax.device_put(pieces)

    def first(self, xp: Any) -> tuple[Any, list[Any]]:
        """The services that each search touches, and each piece's routing and cost so far."""
        (slots, cells, services), real = self.pieces[0].demand.shape, self.tasks.dtype
        routing = xp.zeros((slots, services, cells, cells + 1), real)
        return xp.ones(self.tasks.shape, bool), [(routing, routing[..., 0, 0])] * len(self.pieces)

    def traced(self, first: Any, end: Any, carry: Any) -> Any:
        one = functools.partial(self.one, functools.partial(solve_traced, self.system), lambda x: x)
        return lax.fori_loop(first, end, one, carry)

    def on_host(self, state: Any, rounds: int) -> Any:
        carry = jax.device_put((state, *self.first(np)))
        solve, stride = (
            functools.partial(solve_slots, self.system),
            1 if on_cpu() else FEWEST_ROUNDS,
        )
        given = (self.placed, self.system, self.shared, self.per_search, self.tasks)
        for number in range(0, rounds, stride):
            if out_of_time(number >= FEWEST_ROUNDS):
                break
            if on_cpu():
                carry = self.one(solve, np.asarray, np.int32(number), carry)
            else:
                span = np.int32(number), np.int32(min(number + stride, rounds))
                carry = _several_rounds(*span, carry, *given, measure=self.measure, move=self.move)
                jax.block_until_ready(carry)  # or the clock would not see these rounds
        return jax.device_get(carry[0])

    def one(self, solve: Any, fetched: Any, number: Any, carry: Any) -> Any:
        (state, touched), kept, parts, shares = carry[:2], [*carry[2]], [], None
        proposal, asked = fetched(state.proposal), fetched(touched)
        for i in range(len(self.pieces)):
            (search, demand, _), piece = self.pieces[i], self.placed[i]
            if self.system.split:
                frames = (x.reshape(len(proposal), -1, *x.shape[1:]) for x in piece[1:])
                shares, *new = allocated(self.system, state.proposal, *frames, steps=QUICK)
            else:
                new = solve(proposal[search], demand * asked[search][:, None], None)[:2]
            given = (state.proposal, touched, shares, self.tasks)
            kept[i], sums = _tally(
                self.system, given, piece, kept[i], tuple(new), measure=self.measure
            )
            parts.append(sums)
        sums = functools.reduce(_added, parts)
        given = (self.per_search, state, sums, (shares, self.tasks))
        return *_moved(self.system, self.shared, given, number, move=self.move), kept


@Program
def _several_rounds(
    first: Array, end: Array, carry: Any, *given: Any, measure: Measure, move: Move
) -> Any:
    return _Rounds(measure, move, *given).traced(first, end, carry)


@Program
def _tally(
    system: System, searches: Any, piece: _Piece, old: Any, new: Any, *, measure: Measure
) -> tuple[Any, Any]:
    held, touched, shares, tasks = jax.tree.map(lambda x: x[piece.search], searches)
    routing = jnp.where(touched[..., None, None], new[0], old[0])
    cost = jnp.where(touched, new[1], old[1])
    seen = measure(system, Priced(held, shares, *piece[1:], tasks, routing, cost))
    add_up = functools.partial(
        jax.ops.segment_sum, segment_ids=piece.search, num_segments=len(searches[0])
    )
    return (routing, cost), jax.tree.map(add_up, seen)


@Program
def _added(one: Any, other: Any) -> Any:
    return jax.tree.map(jnp.add, one, other)


@Program
def _moved(system: System, shared: Any, each: Any, number: Array, *, move: Move) -> tuple[Any, Any]:
    new = jax.vmap(lambda search: move(system, shared, *search, number))(each)
    # A service's problem is its replicas, and how many services share each of their servers.
    before, after = (x.proposal * x.proposal.sum(-1, keepdims=True) for x in (each[1], new))
    return new, (before != after).any(1) | bool(system.split)


def _frame_tasks(frames: Any, weights: Any) -> Any:
    return (frames.sum(2) * weights).sum(1)


def _pieces(xp: Any, frames: Any, weights: Any, size: int) -> list[_Piece]:
    count, slots, _, services = frames.shape
    search = np.arange(count, dtype=np.int32).repeat(slots)
    weights = xp.broadcast_to(weights, (count, slots, services)).reshape(-1, services)
    whole = (search, frames.reshape(-1, *frames.shape[2:]), weights)
    padded = [
        xp.pad(x, [(0, -len(x) % size)] + [(0, 0)] * (x.ndim - 1), mode)
        for x, mode in zip(whole, ("edge", "constant", "constant"), strict=True)
    ]
    return [_Piece(*(x[i : i + size] for x in padded)) for i in range(0, len(search), size)]
