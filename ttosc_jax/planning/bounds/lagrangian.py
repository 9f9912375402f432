"""A Lagrangian lower bound on the delay of a frame, for any deployment and routing.

The constraint that each task runs once is relaxed. Its Lagrange multiplier is a price, which a
server earns by running the task. That leaves one subproblem for each server.

Let x be the tasks that go to servers, N the demand, c the cloud's delay, a the transfer time, and w
a slot's weight. Tasks left for the cloud cost c, so charging them a price 0 <= p <= c cannot raise
the delay. So `delay >= sum(w p N) - sum_n earnings(n)`, where server n earns
`sum(w (sum_m (p - a) x - busy_s(sum_m x)))` and may choose any 0 <= x <= N alone.

a and the speed depend on the deployment only through the server's number of services. Given that
number and any level v >= 0, a service earns at most `sum_m N max(p - a - v, 0) + max_L (v L -
busy_s(L))` in a slot. A knapsack of exactly so many services gives the best set. An inexact level
overstates earnings, sizes are rounded down, and an allowance for rounding is subtracted.

Prices and tasks are [origin, slot x service].
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.core.axes import computed_once, each_slot, larger, smaller, sum_over, total
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.network import Network
from ttosc_jax.core.objective import slot_weights
from ttosc_jax.core.storage import Grid
from ttosc_jax.core.system import MASKED_S, System
from ttosc_jax.planning.bounds.rule_multipliers import RelaxedRules
from ttosc_jax.planning.columns import Columns, column_tasks, over_columns
from ttosc_jax.planning.water_filling import savings_above, water_level

# The knapsack here has an axis for the count as well, so its grid is coarser.
UNITS = 128
# Prices move by this share of themselves at first and at last; the direction is a running mean.
FIRST_STEP, LAST_STEP, MOMENTUM = 0.25, 0.01, 0.7


class Relaxation(NamedTuple):
    bound_s: Array
    served: Array  # [M, K x J] how often each task is run at these prices
    deployment: Array  # [M, J] what the servers choose


class Subproblem(NamedTuple):
    """What each server decides alone. The times are those of a server that holds one service."""

    model: CostModel
    tasks: Array  # [origins, 1, C]
    price_s: Array  # [origins, 1 or M, C] less any toll
    transfer_s: Array  # [origins, M, C]
    speed: Array  # [M, C]
    whole_links: bool  # where links are allocated, no service gets more than all of one

    def saving_s(self, hosted: Array) -> Array:
        return computed_once(self.price_s - (1 if self.whole_links else hosted) * self.transfer_s)

    def fill(self, hosted: Array) -> tuple[Array, Array, Array]:
        saving_s, speed = self.saving_s(hosted), self.speed / hosted
        return saving_s, *water_level(
            saving_s, self.tasks, lambda x: self.model.marginal_s(x, speed)
        )

    def earnings(self, hosted: Array) -> Array:
        """[M, C] by the dual of water-filling: an inexact level overstates them, which is safe."""
        saving_s, level, _ = self.fill(hosted)
        surplus = savings_above(level, saving_s, self.tasks)
        return surplus + self.model.surplus_s(level, self.speed / hosted, total(self.tasks))

    def savings(self, level_s: Array, counts: Array) -> Array:
        """[counts, M, C] what the tasks save beyond a water level, for each count of services."""
        return lax.map(lambda k: savings_above(level_s, self.saving_s(k), self.tasks), counts)

    def served(self, hosted: Array, holds: Array) -> Array:
        """[origins, C] how often each task is run."""
        saving_s, low, high = self.fill(hosted)
        above = sum_over(lambda saving, n: jnp.where(saving > high, n, 0), saving_s, self.tasks)
        within = sum_over(lambda saving, n: jnp.where(saving >= low, n, 0), saving_s, self.tasks)
        rest = larger(self.model.load_at(high * (1 + 1e-6), self.speed / hosted, within) - above, 0)
        part = computed_once(smaller(rest / larger(within - above, 1e-12), 1))

        def share(saving_s: Array, low: Array, high: Array, part: Array, holds: Array) -> Array:
            return holds * jnp.where(saving_s > high, 1, jnp.where(saving_s >= low, part, 0))

        by_server = (x[:, None] for x in (low, high, part, holds))
        return sum_over(share, saving_s.swapaxes(0, 1), *by_server)


class Frame:
    """What both the equal split and the best one need of a frame's `demand` [K, M, J]."""

    def __init__(self, system: System, demand: Array) -> None:
        self.system, self.demand, self.link_s = system, demand, system.s_per_mbit
        self.tasks, self.weights = column_tasks(demand), slot_weights(demand)[:, None]

    def solve(self, price_s: Array, speed: Array, kernel: Any, *leading: int) -> Array:
        """[*leading, M, C] from `kernel(subproblem, columns)`, at these prices and speeds."""
        system, mbit = self.system, self.system.network.task_mbit[None]

        def on(columns: Columns) -> list[Array]:
            offered_s, toll_s = columns.by_origin(price_s)[:, None], columns.toll_s(system)
            subproblem = Subproblem(
                model=system.model,
                tasks=columns.by_origin(self.tasks)[:, None],
                price_s=offered_s if toll_s is None else offered_s - toll_s,
                transfer_s=columns.transfer_s(self.link_s, columns.by_service(mbit)),
                speed=jax.tree.map(columns.by_service, speed),
                whole_links=system.split.link,
            )
            return [kernel(subproblem, columns)]

        return over_columns(self.demand, on, [(*leading, len(price_s))])[0]

    def served(self, price_s: Array, speed: Array, held: Array, hosted: Array) -> Array:
        """[M, C] how often each task is run by the replicas `held` [M, J], `hosted` [M, 1] each."""

        def kernel(servers: Subproblem, columns: Columns) -> Array:
            return columns.to_cells(servers.served(hosted, columns.by_service(held * 1.0)))

        return self.solve(price_s, speed, kernel)

    def mean(self, x: Array) -> Array:
        """Task-seconds [..., C] -> [..., J] of the frame's mean."""
        return total(x.reshape(*x.shape[:-1], *self.demand.shape[::2]) * self.weights, x.ndim - 1)

    def after_charges(self, values: Array, rules: Any) -> Array:
        """[counts, M, J] less what each replica costs."""
        holding_s = self.system.holding_s(self.weights)
        values = values if rules is None else values - rules[0][None]
        return values if holding_s is None else values - holding_s[None]

    def bound_s(self, price_s: Array, earned: Array, rules: Any) -> Array:
        paid, charges = self.mean(self.tasks * price_s).sum(), self.system.charges
        if charges:
            paid += charges.idle * self.weights.sum()
        size, bound_s = paid + earned.sum(), paid - earned.sum()
        if rules is not None:
            size, bound_s = size + abs(rules[1]).sum(), bound_s - rules[1].sum()
        return bound_s - (32 + sum(self.demand.shape)) * jnp.finfo(paid.dtype).eps * size


def step_size(done: Array) -> Array:
    return FIRST_STEP * (LAST_STEP / FIRST_STEP) ** done


def next_prices(
    price_s: Array, direction: Array, served: Array, done: Array
) -> tuple[Array, Array]:
    """A task that is run too often gets cheaper. `done` is the share of the steps so far."""
    direction = MOMENTUM * direction + (1 - MOMENTUM) * (1 - served)
    return price_s * jnp.exp(step_size(done) * larger(direction, -2)), direction


def most_services(network: Network) -> int:
    """The most services that any server can hold, and at least 1."""
    smallest_first = np.cumsum(np.sort(network.service_gb))
    return max(1, int((smallest_first <= network.room_gb.max() * (1 + 1e-12)).sum()))


def cloud_delay_s(system: System, frame: Array) -> Array:
    """The mean, if no server holds anything."""
    return (slot_weights(frame)[:, None, None] * frame * system.cloud_s[None]).sum()


def subgradient_ascent(
    system: System, grid: Grid, most: int, frame: Array, steps: Any, rules: RelaxedRules | None
) -> Array:
    """The highest bound of so many subgradient steps."""
    cloud_s = each_slot(system.cloud_s, len(frame))

    def step(i: Array, state: tuple[Any, ...]) -> tuple[Any, ...]:
        price_s, direction, multipliers, best_s = state
        charges = rules and rules.charges(multipliers)
        bound_s, served, held = relax(system, grid, most, frame, price_s, charges)
        price_s, direction = next_prices(price_s, direction, served, i / steps)
        multipliers = rules and rules.stepped(multipliers, held, step_size(i / steps))
        return smaller(price_s, cloud_s), direction, multipliers, larger(best_s, bound_s)

    multipliers = rules and rules.first_multipliers(cloud_delay_s(system, frame))
    start = (cloud_s / 2, jnp.zeros_like(cloud_s), multipliers, jnp.zeros(()))
    return lax.fori_loop(0, steps, step, start)[-1]


def relax(
    system: System, grid: Grid, most: int, demand: Array, price_s: Array, charges: Any = None
) -> Relaxation:
    """The bound at given prices [M, K x J], and with the `RelaxedRules.charges` of any rules.

    It holds for any prices: they are clipped to the cloud's.
    """
    frame, speed = Frame(system, demand), system.speed
    price_s = smaller(larger(price_s, 0), each_slot(system.cloud_s, len(demand)))

    counts = jnp.arange(1, most + 1, dtype=price_s.dtype)
    values = frame.solve(price_s, speed, lambda servers, _: lax.map(servers.earnings, counts), most)
    earned, deployment = best_sets(frame.after_charges(frame.mean(values), charges), grid)
    hosted = larger(deployment.sum(-1, keepdims=True).astype(price_s.dtype), 1)

    run = frame.served(price_s, speed, deployment, hosted)
    return Relaxation(frame.bound_s(price_s, earned, charges), run, deployment)


def best_sets(values: Array, grid: Grid) -> tuple[Array, Array]:
    """Each server's best earnings [M] and set [M, J], from `values` [count - 1, M, J]."""
    width = grid.width

    @jax.custom_batching.custom_vmap
    def solve(values: Array, sizes: Array, capacity: Array) -> tuple[Array, Array]:
        return _by_knapsacks(values, Grid(sizes, capacity, width))

    @solve.def_vmap
    def side_by_side(frames: int, batched: Any, values: Array, *grid: Array) -> Any:
        """The servers of all frames fill the vector lanes together. The grid is never mapped."""
        values = values.swapaxes(0, 1).reshape(values.shape[1], -1, values.shape[3])
        found = solve(values, grid[0], jnp.tile(grid[1], frames))
        return tuple(x.reshape(frames, -1, *x.shape[1:]) for x in found), (True, True)

    return solve(values, grid.sizes, grid.capacity)


def _by_knapsacks(values: Array, grid: Grid) -> tuple[Array, Array]:
    most, units, server = len(values), grid.width + 1, jnp.arange(values.shape[1])
    counts = np.arange(1, most + 1)
    ends = (counts.cumsum()[:, None] - 1) * units + grid.capacity[None]
    earned = _count_knapsacks(values, counts, grid)[0][ends, server[None]]  # [count - 1, M]
    count = jnp.where(earned.max(0) > 0, earned.argmax(0) + 1, 0).astype(jnp.int32)

    # Only the winning count needs its set, so its table alone is filled again and kept.
    takes = _count_knapsacks(values[jnp.maximum(count - 1, 0), server][None], counts[-1:], grid)[1]

    def recover(left: tuple[Array, Array], item: tuple[Array, Array]) -> tuple[Any, Array]:
        take, size = item
        chosen = (left[0] > 0) & take[(left[0] - 1) * units + left[1], server]
        return (left[0] - chosen, left[1] - chosen * size), chosen

    chosen = lax.scan(recover, (count, grid.capacity), (takes, grid.sizes), reverse=True)[1]
    return larger(earned.max(0), 0), chosen.T


def _count_knapsacks(values: Array, counts: np.ndarray, grid: Grid) -> tuple[Array, Array]:
    """The best value of exactly c items in w units [rows, B], and whether each item was taken.

    `values` are [N, B, J]. Their rows are (n, c, w), with c from 1 to `counts[n]`.
    """
    units = grid.width + 1
    owner = np.repeat(np.arange(len(counts)), counts * units)
    is_first = np.concatenate([np.arange(count) == 0 for count in counts]).repeat(units)
    row = jnp.arange(len(owner), dtype=jnp.int32)
    # After those comes a row for the empty set, and one for what does not fit.
    empty, misfit = len(owner), len(owner) + 1
    rows_of: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

    def offer(table: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        value, size = item
        rest = jnp.where(row % units < size, misfit, jnp.where(is_first, empty, row - units - size))
        rest = jnp.pad(rest, (0, 2), constant_values=misfit)
        with_item = table.at[rest].get(**rows_of) + value.at[np.pad(owner, (0, 2))].get(**rows_of)
        return larger(with_item, table), with_item > table

    start = jnp.full((misfit + 1, values.shape[1]), -MASKED_S, values.dtype).at[empty].set(0)
    return lax.scan(offer, start, (values.transpose(2, 0, 1), grid.sizes))
