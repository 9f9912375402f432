"""Run searches in which each round proposes a deployment and the scheduler prices it.

The host calls the scheduler and the search's step in turn. So the scheduler, which is slow to
compile, is one program for all searches, and a search can stop after any round.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.model.arrays import is_traced
from ttosc_jax.model.system import System
from ttosc_jax.solvers.routing.batches import piece_slots, typed
from ttosc_jax.solvers.routing.packing import solve_slots
from ttosc_jax.solvers.routing.scheduler import solve_traced
from ttosc_jax.support.budget import out_of_time
from ttosc_jax.support.threads import in_threads

# Routing entries that a group of searches holds at once.
BATCH_ELEMENTS = 2**21
# A time limit leaves a search these, which fill empty servers.
FEWEST_ROUNDS = 16

# (system, shared, own, state, routing [K, J, M, M + 1], cost [K, J], round) -> state
Advance = Callable[..., Any]


def run_rounds(
    advance: Advance, system: System, shared: Any, own: Any, state: Any, rounds: Any
) -> Any:
    """The last states of N searches. `own` and `state` have that leading axis.

    `own.frame` is a search's demand [K, M, J], and `state.proposal` the deployment to price next.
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
    own, size = group[0], group[0].frame[..., 0, 0].size

    def one(number: Array, state: Any) -> Any:
        (held,), (demand,) = (
            _pieces(jnp, state.proposal[:, None], own.frame, size),
            _pieces(jnp, own.frame, own.frame, size),
        )
        solved = solve_traced(system, held, demand)
        return _step(advance, size, system, shared, own, state, [solved[:2]], number)[0]

    return lax.fori_loop(0, rounds, one, group[1])


def _on_host(
    advance: Advance, system: System, shared: Any, rounds: int, own: Any, state: Any
) -> Any:
    size, (system, *limits) = (
        piece_slots(own.frame[..., 0, 0].size, *own.frame.shape[2:]),
        jax.device_put(typed(system)),
    )
    pieces = (_pieces(np, x, own.frame, size) for x in (state.proposal[:, None], own.frame))
    held, demand, shared, own, state = jax.device_put((*pieces, shared, own, state))
    for number in range(rounds):
        if out_of_time(number >= FEWEST_ROUNDS):
            break
        solved = [
            solve_slots(system, *piece, *limits)[:2] for piece in zip(held, demand, strict=True)
        ]
        state, held = _step(advance, size, system, shared, own, state, solved, np.int32(number))
    return jax.device_get(state)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _step(
    advance: Advance,
    size: int,
    system: System,
    shared: Any,
    own: Any,
    state: Any,
    solved: Any,
    number: Array,
) -> tuple[Any, list[Array]]:
    count, slots = own.frame.shape[:2]
    routing, cost = (
        jnp.concatenate(parts)[: count * slots].reshape(count, slots, *parts[0].shape[1:])
        for parts in zip(*solved, strict=True)
    )
    each = jax.vmap(advance, (None, None, 0, 0, 0, 0, None))
    state = each(system, shared, own, state, routing, cost, number)
    return state, _pieces(jnp, state.proposal[:, None], own.frame, size)


def _pieces(xp: Any, x: Any, frames: Any, size: int) -> list[Any]:
    """`x` for each slot of `frames` [N, K, M, J], in pieces [size, M, J]."""
    slots = xp.broadcast_to(x, frames.shape).reshape(-1, *frames.shape[2:])
    slots = xp.pad(slots, [(0, -len(slots) % size), (0, 0), (0, 0)])
    return [slots[start : start + size] for start in range(0, len(slots), size)]
