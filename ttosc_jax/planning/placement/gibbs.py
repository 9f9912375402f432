"""Gibbs sampling over deployments with optimal routing, after ICE (arXiv 2002.01358).

A random server proposes a new deployment, the scheduler prices it, and it is kept with probability
`1 / (1 + exp((new - old) / temperature))`. Three choices make the baseline stronger than the bare
rule: proposals are neighbours, the temperature falls, and the best deployment seen is returned.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.storage import Storage
from ttosc_jax.core.system import System
from ttosc_jax.planning.placement.batched_search import Objective, Priced, run_rounds

# As a share of the delay.
FIRST_TEMPERATURE, LAST_TEMPERATURE = 3e-3, 3e-4


class _Chain(NamedTuple):
    proposal: Any  # [M, J]
    current: Any
    current_s: Any
    best: Any
    best_s: Any


def gibbs_plans(
    system: System,
    storage: Storage,
    frames: Any,
    starts: Any,
    key: Array,
    rounds: int,
    pulls: Any = None,
) -> Any:
    """[B, M, J] for `frames` [B, K, M, J], sampling on from the feasible deployments `starts`."""
    objective = Objective.of(system, frames, None, None, pulls)
    unknown = np.full(len(frames), np.inf, objective.frames.dtype)
    first = _Chain(starts, starts, unknown, starts, unknown)
    shared, numbers = (storage, key, rounds), np.arange(len(frames), dtype=np.int32)
    return run_rounds(_delay_s, _advance, system, shared, objective, numbers, first, rounds).best


def _delay_s(system: System, slots: Priced) -> Array:
    return (slots.weights * slots.cost).sum(1)


def _advance(
    system: System, shared: Any, per_search: Any, state: _Chain, new_s: Array, split: Any, i: Array
) -> _Chain:
    (storage, key, rounds), (new, current, current_s, best, best_s) = shared, state
    _, holding_s, number = per_search
    key = jax.random.fold_in(key, number)
    now, then = jax.vmap(
        lambda n: jax.random.uniform(jax.random.fold_in(key, n), (3 + new.shape[1],))
    )(i + jnp.arange(2))
    if holding_s is not None:
        new_s += (holding_s * new).sum()
    share = FIRST_TEMPERATURE * (LAST_TEMPERATURE / FIRST_TEMPERATURE) ** (i / rounds)
    keep = now[2] < jax.nn.sigmoid((current_s - new_s) / (share * new_s + 1e-12))
    current = jnp.where(keep, new, current)
    return _Chain(
        _neighbour(storage, current, then, then[3:]),
        current,
        jnp.where(keep, new_s, current_s),
        jnp.where(new_s < best_s, new, best),
        jnp.minimum(new_s, best_s),
    )


def _neighbour(storage: Storage, deployment: Array, draws: Array, order: Array) -> Array:
    """One server adds a service, drops one, or does both. It evicts at random to make room."""
    cells, services = deployment.shape
    holds = deployment[(draws[0] * cells).astype(int)]
    newcomer = jnp.arange(services) == jnp.where(holds, -1, order).argmax()
    leaver = jnp.arange(services) == jnp.where(holds, order, -1).argmax()
    adds, drops = draws[1] < 0.8, draws[1] > 0.3
    priority = (holds & ~(leaver & drops)) * (1 + order) + 3 * (newcomer & adds)
    moves = (jnp.arange(cells) == (draws[0] * cells).astype(int))[:, None]
    return jnp.where(moves, storage.fill(moves * priority[None]), deployment)
