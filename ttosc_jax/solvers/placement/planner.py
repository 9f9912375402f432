"""The central planner: which search a network gets, and the function for users."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.model.arrays import is_traced
from ttosc_jax.model.cost import CostModel
from ttosc_jax.model.network import Network
from ttosc_jax.model.objective import task_weights
from ttosc_jax.model.shares import Split
from ttosc_jax.model.system import System
from ttosc_jax.solvers.placement.replies import replied
from ttosc_jax.solvers.placement.search import searched
from ttosc_jax.solvers.placement.storage import Storage
from ttosc_jax.support.errors import check_count
from ttosc_jax.support.threads import in_threads
from ttosc_jax.support.thresholds import FEW_CELLS, FILLED_BY_SEARCH

# A sweep of replies counts as this many rounds.
ROUNDS_A_SWEEP = 30


def plan_deployment(
    network: Network,
    demand: Any,
    *,
    restarts: int = 8,
    rounds: int = 300,
    seed: int = 0,
    model: CostModel | None = None,
    cpu_split: str = "equal",
) -> Array:
    """[..., K, M, J] -> [..., M, J] bool: a deployment for the least mean of the K slot delays.

    `restarts` independent searches each try `rounds` deployments. Above 32 cells there is one
    search, of a sweep over all servers for every 30 rounds. The result always fits the storage,
    and is a local optimum as a rule: `lower_bound` says how much may be left. With
    `cpu_split="best"`, a deployment is judged with its best shares, which `allocate_cpu` gives.
    """
    system = System.of(network, model)._replace(split=Split.named(cpu_split))
    demand = network.check_frame(demand)
    check_count("restarts", restarts)
    check_count("rounds", rounds)
    check_count("seed", seed, least=0)
    frames, key = demand.reshape(-1, *demand.shape[-3:]), jax.random.key(seed)
    if not len(frames):
        return jnp.zeros((*demand.shape[:-3], *demand.shape[-2:]), bool)
    plans = first_plans(system, Storage.of(network), frames, key, rounds, restarts)
    return jnp.asarray(plans.reshape(*demand.shape[:-3], *demand.shape[-2:]))


def first_plans(
    system: System,
    storage: Storage,
    frames: Any,
    key: Array,
    rounds: int,
    restarts: int = 1,
    weights: Any = None,
) -> Any:
    """As `best_plans`, from empty servers."""
    (batch, _, cells, services), frames = frames.shape, _real(frames)
    starts: Any = np.zeros((batch, restarts, cells, services), bool)
    if _replies_start(cells):
        weights = _weights(frames, weights)
        first = _replies(
            system, storage, frames, weights, starts, key, rounds, None, system.holding_s(weights)
        )
        starts = first[:, None] & (np.arange(restarts) % 2 == 0)[None, :, None, None]
    return best_plans(system, storage, frames, starts, key, rounds, None, weights)


def best_plans(
    system: System,
    storage: Storage,
    frames: Any,
    starts: Any,
    key: Array,
    rounds: int,
    worth: Any = None,
    weights: Any = None,
    pulls: Any = None,
) -> Any:
    """[B, K, M, J] -> [B, M, J], searched from feasible `starts` [B, S, M, J].

    With `worth` [B, M, J], a service that is yet to arrive is charged the gain lost by its wait.
    `weights` [B, K, J] are what a task-second counts, by default its part of the mean delay.
    `pulls` [B, M, J] are the shares of the images that a slot would pay for.
    """
    frames = _real(frames)
    weights = _weights(frames, weights)
    given = (system, storage, frames, weights, starts, key, rounds, worth)
    if frames.shape[2] > FEW_CELLS:
        return _replies(*given, system.holding_s(weights, pulls))
    return searched(*given, system.holding_s(weights, pulls))


def compile_search(system: System, storage: Storage) -> None:
    """Ahead of time, where one set of programs serves every search on the network."""
    cells = system.network.num_cells
    if cells <= FEW_CELLS and not _replies_start(cells) and not system.split:
        first_plans(system, storage, np.ones((1, 1, *storage.sizes.shape)), jax.random.key(0), 1)


def _replies_start(cells: int) -> bool:
    """Whether replies fill the servers for the exact search. They compile anew for each shape."""
    return FILLED_BY_SEARCH < cells <= FEW_CELLS


def _real(x: Any) -> Any:
    return x.astype(float) if is_traced(x) else np.asarray(x, jnp.result_type(float))


def _weights(frames: Any, given: Any) -> Any:
    return task_weights(frames) if given is None else _real(given)


def _replies(
    system: System,
    storage: Storage,
    frames: Any,
    weights: Any,
    starts: Any,
    key: Array,
    rounds: int,
    worth: Any,
    holding_s: Any,
) -> Any:
    """Replies mend any start, so only the first is used."""
    sweeps, worth = (
        -(-rounds // ROUNDS_A_SWEEP),
        np.ones(starts[:, 0].shape) if worth is None else worth,
    )
    each = (frames, weights, starts[:, 0], _real(worth), holding_s)

    def one(own: Any) -> Any:
        return replied(system, storage, *own, key=key, sweeps=sweeps)

    if is_traced(system, each, key):
        return lax.map(one, each)
    each = jax.device_get(each)
    parts = (jax.tree.map(lambda x, i=i: x[i], each) for i in range(len(frames)))
    return np.stack(in_threads(one, parts))
