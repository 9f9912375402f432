"""`lower_bound`, and its choice of the Lagrangian or the aggregated bound."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.arrays import is_traced
from ttosc_jax.core.axes import UNROLL_LIMIT, equal_batches, map_in_chunks
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.device import on_cpu
from ttosc_jax.core.errors import InputError, check_count
from ttosc_jax.core.network import Network
from ttosc_jax.core.storage import Grid, grids
from ttosc_jax.core.system import System
from ttosc_jax.model.checked import system_of
from ttosc_jax.model.pool import split_by
from ttosc_jax.model.rules import Rules
from ttosc_jax.planning.bounds.aggregated.bound import aggregated_lower_bound
from ttosc_jax.planning.bounds.aggregated.multipliers import FEWER_STEPS
from ttosc_jax.planning.bounds.assumptions import check_assumptions
from ttosc_jax.planning.bounds.cpu_multipliers import ascent_with_cpu_prices
from ttosc_jax.planning.bounds.lagrangian import UNITS, most_services, subgradient_ascent
from ttosc_jax.planning.bounds.priced import priced_bounds
from ttosc_jax.planning.bounds.rule_multipliers import RelaxedRules
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.support.budget import out_of_time
from ttosc_jax.support.programs import Program
from ttosc_jax.support.threads import in_threads
from ttosc_jax.support.thresholds import (
    ACCELERATOR_BOUND_ENTRIES,
    CPU_BOUND_ENTRIES,
    MOST_BOUND_ENTRIES,
)

STEPS = 100
# Past a time limit, the bound of a small network still gets so many.
FEWEST_STEPS = 20


def lower_bound(
    network: Network,
    demand: Any,
    *,
    steps: int = STEPS,
    model: CostModel | None = None,
    cpu_split: str = "equal",
    rules: Rules | None = None,
) -> Array:
    """Compute a mean slot delay that no deployment and routing can beat on a frame.

    Args:
        network: M cells and J services.
        demand: `[..., K, M, J]` task counts of K slots.
        steps: Subgradient steps. The bound is valid after any number; more of them tighten it.
        model: The delay at a server, by default the paper's.
        cpu_split: `"equal"`; `"best"` for a bound that holds for any shares of the CPUs; or
            `"shared"`, as in `schedule`, which does not work under `jit`.
        rules: The bound is for the deployments that keep these, and that fit any memory.

    Returns:
        Seconds, `[...]`.
    """
    system = split_by(system_of(network, model), cpu_split)
    demand = network.check_frame(demand)
    check_count("steps", steps)
    limits = Limits(network, rules) if rules is not None or len(network.rooms) > 1 else None
    return jnp.asarray(frame_bounds(system, demand, steps, limits), float)


def frame_bounds(system: System, demand: Any, steps: int, limits: Limits | None = None) -> Any:
    """The higher of the two bounds, where both are worth their time."""
    check_assumptions(system)
    network, frames = system.network, demand.reshape(-1, *demand.shape[-3:])
    if system.split.pool and len(frames):
        if is_traced(system, frames):
            raise InputError("Under shared cores, the bound needs concrete demand.")
        given = (np.asarray(frames, float), steps, limits or Limits(network))
        return priced_bounds(jax.device_get(system), *given).reshape(demand.shape[:-3])
    (count, slots, cells, services), most = frames.shape, most_services(network)
    entries, grid = slots * cells * cells * services, grids(network, UNITS)[1]
    rules = RelaxedRules.of(limits) if limits and limits.kinds else None
    size = max(1, (CPU_BOUND_ENTRIES if on_cpu() else ACCELERATOR_BOUND_ENTRIES) // entries)
    if is_traced(system, frames):
        bounds = map_in_chunks(
            lambda x: _ascend(system, grid, most, x, steps, rules), size, frames.astype(float)
        )
        return bounds.reshape(demand.shape[:-3])

    frames, bounds = np.asarray(frames, jnp.result_type(float)), np.zeros(count)
    if count and entries * most <= MOST_BOUND_ENTRIES * (1 if cells > UNROLL_LIMIT else 8):
        index = equal_batches(count, size)

        def group(members: np.ndarray) -> np.ndarray:
            late = out_of_time(steps > FEWEST_STEPS, FEWER_STEPS)
            taken = min(steps, FEWEST_STEPS) if late else steps
            return np.asarray(_ascend_each(system, grid, frames[members], taken, rules, most=most))

        bounds[index] = in_threads(group, index)
        if cells <= UNROLL_LIMIT or out_of_time(what=FEWER_STEPS):
            return bounds.reshape(demand.shape[:-3])
    aggregated = in_threads(
        lambda frame: aggregated_lower_bound(system, frame, steps, rules), frames
    )
    return np.maximum(bounds, aggregated).reshape(demand.shape[:-3])


def _ascend(system: System, grid: Grid, most: int, frame: Array, steps: Any, rules: Any) -> Array:
    ascent = functools.partial(
        ascent_with_cpu_prices if system.split.cpu else subgradient_ascent, system, grid, most
    )
    if not (rules and rules.rules):
        return ascent(frame, steps, rules)
    # A multiplier never gets to 0, so a rule that does not bind would lower the bound a little.
    return jnp.maximum(
        ascent(frame, steps, rules._replace(rules=())), ascent(frame, 2 * steps, rules)
    )


@Program
def _ascend_each(
    system: System, grid: Grid, frames: Array, steps: Any, rules: Any, *, most: int
) -> Array:
    return jax.vmap(lambda frame: _ascend(system, grid, most, frame, steps, rules))(frames)
