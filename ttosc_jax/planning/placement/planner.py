"""The central planner: `plan_deployment`, and its choice of a search."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.arrays import is_traced
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.errors import check_count
from ttosc_jax.core.network import Network
from ttosc_jax.core.system import System
from ttosc_jax.model.checked import system_of
from ttosc_jax.model.pool import split_by
from ttosc_jax.model.rules import Rules
from ttosc_jax.planning.placement.batched_search import Objective
from ttosc_jax.planning.placement.best_response.entries import Entries
from ttosc_jax.planning.placement.best_response.search import best_response_search
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.planning.placement.local_search import local_search
from ttosc_jax.planning.placement.priced_search import priced_search
from ttosc_jax.support.budget import share_of_time
from ttosc_jax.support.threads import in_threads, workers
from ttosc_jax.support.thresholds import BATCHED_CELLS, FEW_CELLS

# Restarts x cells, at most. On a large network, good and bad luck even out within one search.
RESTARTED_CELLS = 2000
# Origins with demand x cells. Above it, shared cores are searched as if they were split equally.
PRICED_ENTRIES = 2**22


def plan_deployment(
    network: Network,
    demand: Any,
    *,
    restarts: int = 8,
    rounds: int = 300,
    seed: int = 0,
    model: CostModel | None = None,
    cpu_split: str = "equal",
    rules: Rules | None = None,
) -> Array:
    """Search for the deployment with the least mean slot delay on a frame.

    The result is a local optimum as a rule: `lower_bound` says how much may be left.

    Args:
        network: M cells and J services.
        demand: `[..., K, M, J]` task counts of K slots.
        restarts: The effort is that of so many searches.
        rounds: The deployments that each search tries.
        seed: Of the searches' random choices.
        model: The delay at a server, by default the paper's.
        cpu_split: `"equal"`; `"best"` for the shares of `allocate_cpu`; or `"shared"`, as in
            `schedule`, with one routing for all the slots.
        rules: Constraints besides storage and memory.

    Returns:
        `[..., M, J]` bool. It always fits the storage and the memory, and keeps the `rules`.
    """
    system = split_by(system_of(network, model), cpu_split)
    demand = network.check_frame(demand)
    check_count("restarts", restarts)
    check_count("rounds", rounds)
    check_count("seed", seed, least=0)
    frames, key = demand.reshape(-1, *demand.shape[-3:]), jax.random.key(seed)
    if not len(frames):
        return jnp.zeros((*demand.shape[:-3], *demand.shape[-2:]), bool)
    plans = first_plans(system, Limits(network, rules), frames, key, rounds, restarts)
    return jnp.asarray(plans.reshape(*demand.shape[:-3], *demand.shape[-2:]))


def first_plans(
    system: System,
    limits: Limits,
    frames: Any,
    key: Array,
    rounds: int,
    restarts: int = 1,
    weights: Any = None,
) -> Any:
    """As `best_plans`, from empty servers."""
    batch, _, cells, services = frames.shape
    starts: Any = np.zeros((batch, restarts, cells, services), bool)
    if is_batched(system, limits) and cells > BATCHED_CELLS:
        objective = Objective.of(system, frames, weights, None, None)
        first = _on_the_host(system, limits, objective, starts, key, rounds)
        starts = first[:, None] & (np.arange(restarts) % 2 == 0)[None, :, None, None]
    return best_plans(system, limits, frames, starts, key, rounds, None, weights)


def best_plans(
    system: System,
    limits: Limits,
    frames: Any,
    starts: Any,
    key: Array,
    rounds: int,
    worth: Any = None,
    weights: Any = None,
    pulls: Any = None,
) -> Any:
    """[B, K, M, J] -> [B, M, J], searched from `starts` [B, S, M, J] that fit the storage.

    With `worth` [B, M, J], a service that is yet to arrive is charged the gain lost by its wait.
    `weights` [B, K, J] are what a task-second counts, by default its part of the mean delay.
    `pulls` [B, M, J] are the shares of the images that a slot would pay for.
    """
    given = (Objective.of(system, frames, weights, worth, pulls), starts, key, rounds)
    if is_batched(system, limits):
        return local_search(system.unpooled, limits.storage, *given)
    return _on_the_host(system, limits, *given)


def is_batched(system: System, limits: Limits) -> bool:
    """Whether searches run side by side in compiled programs, which know no rule but storage.

    Only those judge a deployment with its best shares.
    """
    most = FEW_CELLS if system.split else BATCHED_CELLS
    return system.network.num_cells <= most and not (limits.kinds or system.split.shares_cores)


def compile_search(system: System, limits: Limits) -> None:
    """Ahead of time, where one set of programs serves every search on the network."""
    if is_batched(system, limits) and not system.split:
        first_plans(system, limits, np.ones((1, 1, *limits.pinned.shape)), jax.random.key(0), 1)


def _on_the_host(
    system: System, limits: Limits, objective: Objective, starts: Any, key: Array, rounds: int
) -> Any:
    """These searches mend any start, so the first gets the effort of all."""
    start, (frames, weights, worth, holding_s) = starts[:, 0], objective
    rounds *= min(starts.shape[1], -(-RESTARTED_CELLS // (cells := start.shape[1])))
    worth = np.ones(start.shape, np.float32) if worth is None else worth + 0 * start
    holding_s = np.zeros(start.shape, np.float32) if holding_s is None else holding_s + 0 * start
    each = (frames, weights, start, worth, holding_s)

    def on_host(system: System, each: Any, seed: Any) -> np.ndarray:
        system, each, seed = jax.device_get((system, each, seed))

        def one(i: int) -> np.ndarray:
            frame, weights, first, worth, holding_s = (x[i] for x in each)
            terms = (first, worth, holding_s)
            with share_of_time(min(1, workers() / (len(start) - i))):
                if system.split.shares_cores and frame.any(0).sum() * cells <= PRICED_ENTRIES:
                    return priced_search(system, limits, frame, weights, *terms, rounds)
                entries = Entries(system.unpooled, frame, weights)
                return best_response_search(entries, limits, *terms, seed, rounds)

        return np.stack(in_threads(one, range(len(start))))

    given = (system, each, jax.random.key_data(key))
    if is_traced(given):
        result = jax.ShapeDtypeStruct(start.shape, bool)
        return jax.pure_callback(on_host, result, *given, vmap_method="sequential")
    return on_host(*given)
