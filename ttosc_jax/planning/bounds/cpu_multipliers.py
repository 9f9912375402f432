"""The Lagrangian bound where each server splits its CPU as it likes.

The constraint that a server's shares sum to 1 gets a Lagrange multiplier too, the price of its CPU.
Each service then takes the share that pays it best. Under the paper's model earnings are linear in
the share, so that is exact. Under others, each interval of shares gets the speed of its upper end
and pays for its lower end. An allocated link counts as if every service had all of it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.core.axes import each_slot, larger, smaller, total
from ttosc_jax.core.cost import slowdown_s
from ttosc_jax.core.objective import per_task
from ttosc_jax.core.storage import Grid
from ttosc_jax.core.system import System
from ttosc_jax.planning.bounds.lagrangian import (
    Frame,
    Subproblem,
    best_sets,
    cloud_delay_s,
    next_prices,
    step_size,
)
from ttosc_jax.planning.bounds.rule_multipliers import RelaxedRules
from ttosc_jax.planning.columns import Columns

# Without a closed form, a share within each step has the speed of its top and the cost of its foot.
STAIRS = np.linspace(0, 1, 33, dtype=np.float32) ** 2


class _State(NamedTuple):
    price_s: Array  # [M, C]
    direction: Array
    share: Array  # [M, J] a guess at the one that pays best
    cpu_price_s: Array  # [M, 1]
    hosted: Array  # [M, 1]
    best_s: Array
    multipliers: Any  # of any rules


def _linear(frame: Frame, state: _State, counts: Array) -> tuple[Array, Array]:
    """Under a quadratic cost: net earnings [counts, M, J], and a better guess at the shares."""
    (price_s, _, share, cpu_price_s, hosted), slots = state[:5], len(frame.demand)
    system, all_tasks = frame.system, total(frame.tasks)[None]

    # The subproblem divides the speed by the number of services.
    level_s = frame.solve(price_s, system.speed * share * hosted, lambda x, _: x.fill(hosted)[1])
    speed = each_slot(system.speed, slots)
    slowed = speed * each_slot(share, slots)
    load = system.model.load_at(level_s, slowed, all_tasks)
    asked = per_task(frame.mean(slowdown_s(system.model, load, slowed)) / share, cpu_price_s)
    # The surplus is linear in the share, and these levels make it equal to the CPU's multiplier.
    level_s *= each_slot(lax.rsqrt(larger(asked, 1e-12)), slots)
    surplus_s = frame.mean(system.model.surplus_s(level_s, speed, all_tasks))

    def savings(servers: Subproblem, columns: Columns) -> Array:
        return servers.savings(columns.by_column(level_s), counts)

    values = frame.mean(frame.solve(price_s, system.speed, savings, len(counts)))
    share = jnp.clip(share * asked.clip(0.25, 4) ** 0.5, 1e-3, 1)
    return values + larger(surplus_s - cpu_price_s, 0)[None], share


def _by_stairs(frame: Frame, state: _State, counts: Array) -> tuple[Array, Array]:
    """As `_linear`, for any cost."""
    system, hosted = frame.system, state.hosted

    def earnings(servers: Subproblem, _: Columns) -> Array:
        level_s = servers.fill(hosted)[1]
        surplus_s = system.model.surplus_s(level_s, servers.speed / hosted, total(servers.tasks))
        return servers.savings(level_s, counts) + surplus_s[None]

    def stair(best: tuple[Array, Array], ends: Any) -> tuple[Any, None]:
        earned = frame.solve(state.price_s, system.speed * ends[0] * hosted, earnings, len(counts))
        values = frame.mean(earned) - state.cpu_price_s[None] * ends[1]
        better = ((values > best[0]) & (counts[:, None, None] == hosted[None])).any(0)
        return (larger(values, best[0]), jnp.where(better, (ends[0] + ends[1]) / 2, best[1])), None

    start = (jnp.zeros((len(counts), *state.share.shape)), 0 * state.share + STAIRS[1])
    return lax.scan(stair, start, (STAIRS[1:], STAIRS[:-1]))[0]


def ascent_with_cpu_prices(
    system: System, grid: Grid, most: int, demand: Array, steps: Array, rules: RelaxedRules | None
) -> Array:
    """As `subgradient_ascent`. The guesses only steer the water levels, and any are valid."""
    frame, (slots, cells, services) = Frame(system, demand), demand.shape
    cloud_s, counts = each_slot(system.cloud_s, slots), jnp.arange(1.0, most + 1)
    offers = _by_stairs if system.model.fixed_curvature(system.speed) is None else _linear

    def step(i: Array, state: _State) -> _State:
        price_s, direction, _, cpu_price_s, _, best_s, multipliers = state
        charges = rules and rules.charges(multipliers)
        values, share = offers(frame, state, counts)
        earned, held = best_sets(frame.after_charges(values, charges), grid)
        bound_s = frame.bound_s(price_s, earned + cpu_price_s[:, 0], charges)

        hosted = larger(held.sum(-1, keepdims=True).astype(share.dtype), 1)

        run = frame.served(price_s, system.speed * share * hosted, held, hosted)
        price_s, direction = next_prices(price_s, direction, run, i / steps)
        excess = smaller((held * share).sum(1, keepdims=True) - 1, 2)
        cpu_price_s *= jnp.exp(step_size(i / steps) * excess)
        best_s = larger(best_s, bound_s)
        multipliers = rules and rules.stepped(multipliers, held, step_size(i / steps))
        price_s = smaller(price_s, cloud_s)
        return _State(price_s, direction, share, cpu_price_s, hosted, best_s, multipliers)

    ones, share = jnp.ones((cells, 1)), jnp.full((cells, services), 0.25)
    in_cloud_s = cloud_delay_s(system, demand)
    cpu_price_s = ones * in_cloud_s / (5 * cells)
    multipliers = rules and rules.first_multipliers(in_cloud_s)
    start = _State(cloud_s / 2, 0 * cloud_s, share, cpu_price_s, ones, 0 * in_cloud_s, multipliers)
    return lax.fori_loop(0, steps, step, start).best_s
