"""Run searches in which each round proposes a deployment and the scheduler prices it.

The host calls the scheduler and the search's step in turn. So the scheduler, which is slow to
compile, is one program for all searches, and a search can stop after any round. Only the services
that a proposal touches are routed again.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.model.arrays import is_traced
from ttosc_jax.model.system import System
from ttosc_jax.solvers.allocation import QUICK, allocated
from ttosc_jax.solvers.routing.batches import piece_slots, typed
from ttosc_jax.solvers.routing.packing import solve_slots
from ttosc_jax.solvers.routing.problems import TOLERANCE
from ttosc_jax.solvers.routing.scheduler import solve_traced
from ttosc_jax.support.budget import out_of_time
from ttosc_jax.support.threads import in_threads

# Routing entries that a group of searches holds at once.
BATCH_ELEMENTS = 2**21
# A time limit leaves a search these, which fill empty servers.
FEWEST_ROUNDS = 16

# (system, shared, own, state, routing [K, J, M, M + 1], cost [K, J], shares, round) -> state
Advance = Callable[..., Any]


class _Priced(NamedTuple):
    """The last proposal of each search, and what the next one changes."""

    routing: Any  # [N, K, J, M, M + 1]
    cost: Any  # [N, K, J]
    touched: Any  # [N, J]


def run_rounds(
    advance: Advance, system: System, shared: Any, own: Any, state: Any, rounds: Any
) -> Any:
    """The last states of N searches. `own` and `state` have that leading axis.

    `own.frame` is a search's demand [K, M, J], whose task-seconds count by `own.weights` [K, J].
    `state.proposal` is the deployment to price next.
    """
    count, slots, cells, services = own.frame.shape
    groups = -(-count // max(1, BATCH_ELEMENTS // (slots * cells * cells * services)))
    size = -(-count // groups)
    index = np.minimum(np.arange(groups * size), count - 1).reshape(groups, size)
    if is_traced(system, shared, own, state, rounds):
        run = functools.partial(_traced, advance, system, shared, rounds)
        ends = lax.map(run, jax.tree.map(lambda x: jnp.asarray(x)[index], (own, state)))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], ends)
    given, run = (
        jax.device_get((own, state)),
        functools.partial(_on_host, advance, system, shared, rounds),
    )
    ends = in_threads(lambda group: run(*jax.tree.map(lambda x: x[group], given)), index)
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *ends)


def _traced(advance: Advance, system: System, shared: Any, rounds: Any, group: Any) -> Any:
    (own, state), size = group, group[0].frame[..., 0, 0].size

    def one(number: Array, carry: Any) -> Any:
        state, priced, pieces = carry
        solved = _solved(system, own, state, pieces, functools.partial(solve_traced, system))
        return _step(advance, size, system, shared, own, state, priced, solved, number)

    return lax.fori_loop(0, rounds, one, (state, *_first(jnp, own.frame, state, size)))[0]


def _on_host(
    advance: Advance, system: System, shared: Any, rounds: int, own: Any, state: Any
) -> Any:
    size = piece_slots(own.frame[..., 0, 0].size, *own.frame.shape[2:])
    system, *limits = jax.device_put(typed(system))
    priced, pieces = jax.device_put(_first(np, own.frame, state, size))
    shared, own, state = jax.device_put((shared, own, state))
    for number in range(rounds):
        if out_of_time(number >= FEWEST_ROUNDS):
            break
        solved = _solved(
            system, own, state, pieces, lambda *x: solve_slots(system, *x, *limits, None)
        )
        state, priced, pieces = _step(
            advance, size, system, shared, own, state, priced, solved, np.int32(number)
        )
    return jax.device_get(state)


def _solved(system: System, own: Any, state: Any, pieces: Any, solve: Any) -> tuple[Any, Any]:
    """The routing and cost of each piece, and the shares if those are allocated."""
    if not system.split:
        return [solve(*piece)[:2] for piece in pieces], None
    shares, *whole = allocated(system, state.proposal, own.frame, own.weights, QUICK, TOLERANCE)
    return [whole], shares


def _first(xp: Any, frames: Any, state: Any, size: int) -> tuple[_Priced, list[Any]]:
    count, slots, cells, services = frames.shape
    routing = xp.zeros((count, slots, services, cells, cells + 1), frames.dtype)
    priced = _Priced(routing, routing[..., 0, 0], xp.ones((count, services), bool))
    return priced, _pieces(xp, state.proposal, frames, size)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(
    advance: Advance,
    size: int,
    system: System,
    shared: Any,
    own: Any,
    state: Any,
    priced: _Priced,
    solved: Any,
    number: Array,
) -> tuple[Any, _Priced, list[Any]]:
    (count, slots), touched = own.frame.shape[:2], priced.touched[:, None]
    routing, cost = (
        jnp.concatenate(parts)[: count * slots].reshape(count, slots, *parts[0].shape[1:])
        for parts in zip(*solved[0], strict=True)
    )
    routing = jnp.where(touched[..., None, None], routing, priced.routing)
    cost = jnp.where(touched, cost, priced.cost)
    each = jax.vmap(advance, (None, None, 0, 0, 0, 0, 0, None))
    new = each(system, shared, own, state, routing, cost, solved[1], number)

    # A service's problem is its replicas, and how many services share each of their servers.
    before, after = (x.proposal * x.proposal.sum(-1, keepdims=True) for x in (state, new))
    touched = (before != after).any(1) | bool(system.split)
    pieces = _pieces(jnp, new.proposal, own.frame * touched[:, None, None], size)
    return new, _Priced(routing, cost, touched), pieces


def _pieces(xp: Any, deployments: Any, frames: Any, size: int) -> list[tuple[Any, Any]]:
    """The deployment and demand of each slot of `frames` [N, K, M, J], in pieces [size, M, J]."""
    both = (xp.broadcast_to(deployments[:, None], frames.shape), frames)
    held, demand = (x.reshape(-1, *frames.shape[2:]) for x in both)
    held, demand = (xp.pad(x, [(0, -len(x) % size), (0, 0), (0, 0)]) for x in (held, demand))
    return [(held[i : i + size], demand[i : i + size]) for i in range(0, len(held), size)]
