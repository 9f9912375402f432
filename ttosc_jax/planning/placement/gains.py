"""What each service is worth on each server, estimated from one optimal routing and its prices.

Flipping `d[n, j]` has two effects. The tasks of service j move: that is water-filling at server n
against the prices of the other nodes. And the other services of n get a different share of its CPU
and links: by the envelope theorem the change is that of their cost at the present loads, corrected
for the load that gives way to other nodes.
Arrays are [origin, server, column], where a column is one service in one slot.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.axes import UNROLL_LIMIT, computed_once, larger, smaller, sum_over, total
from ttosc_jax.core.cost import CostModel, slowdown_s
from ttosc_jax.core.env import Env, Step
from ttosc_jax.core.objective import per_task, slot_weights, task_weights
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.system import MASKED_S, System, with_toll
from ttosc_jax.planning.columns import Columns, column_tasks, over_columns
from ttosc_jax.planning.water_filling import savings_above, water_level

# A replica's curvature is measured over this share of its load.
REACH = 0.25
# Where shares are allocated, a newcomer is given at least this one.
LEAST_SHARE = 0.02


class Gains(NamedTuple):
    """Seconds of the frame's mean delay, [M, J], with the service on the server against without."""

    direct: Array  # saved for the service's own tasks
    dilution: Array  # added for the server's other services
    in_place: Array  # `direct` for a newcomer that takes the place of another service

    @property
    def net(self) -> Array:
        return self.direct - self.dilution

    def less(self, cost_s: Array) -> "Gains":
        """If each replica costs this much more."""
        return self._replace(direct=self.direct - cost_s, in_place=self.in_place - cost_s)


class _Origins(NamedTuple):
    tasks: Array  # [origins, 1, C]
    transfer_s: Array  # [origins, M, C]
    toll_s: Array | None
    cloud_s: Array  # [origins, C]
    shares: Array  # [origins, M + 1, C]


def marginal_gains(
    system: System, deployment: Array, demand: Array, routing: Array, shares: Shares | None = None
) -> Gains:
    """For one frame: `deployment` [M, J], `demand` [K, M, J] and its optimal `routing`."""
    demand = demand.astype(float)
    weights = slot_weights(demand)[:, None]
    tasks = (demand.sum(1) * weights).sum(0)
    held, split, all_tasks = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (len(demand), *x.shape)), (deployment, shares, tasks)
    )
    terms = slot_terms(system, held, split, all_tasks, demand, routing)
    sums = [total(x * weights[..., None]) for x in terms]
    return gains_of(system, deployment, shares, tasks, sums)


def played_gains(env: Env, deployment: Array, step: Step) -> Array:
    """[M, J] the delay saved with each replica against without it, all else as played."""
    system, demand, up = env.system_under(step.conditions), step.observation, True
    if env.has_options:
        # The gains once all images are there, among the servers that are up as the frame ends.
        up = step.conditions.up[-1][:, None]
        conditions = step.conditions._replace(up=None)
        step = env.play(deployment & up, demand, conditions, shares=step.shares)[0]
    shares = step.shares and step.shares.among(deployment & up)
    gains = marginal_gains(system, deployment & up, demand, step.schedule.routing, shares)
    if system.charges:
        gains = gains.less(system.holding_s(task_weights(demand)))
    return gains.net * up


def slot_terms(
    system: System,
    deployment: Array,
    shares: Any,
    frame_tasks: Array,
    demand: Array,
    routing: Array,
) -> list[Array]:
    """[S, M, J] task-seconds, for slots with a deployment each. `gains_of` takes their mean.

    `frame_tasks` [S, J] are the mean tasks of each slot's frame.
    """
    slots, cells, services = demand.shape
    hosted = jnp.broadcast_to(deployment.sum(-1, keepdims=True).astype(float), demand.shape)
    on_cpu, on_link = _divisors(system, deployment, shares, frame_tasks)
    by_slot = (
        on_link * system.network.task_mbit[None, None],
        hosted,
        MASKED_S * ~deployment,
        system.speed[None] / on_cpu,
    )
    tasks, mbit, *replicas = jax.tree.map(column_tasks, (demand, *by_slot))
    link_s, cloud_s = system.s_per_mbit, system.cloud_s

    def kernel(columns: Columns) -> tuple[Array, ...]:
        origins = _Origins(
            tasks=columns.by_origin(tasks)[:, None],
            transfer_s=columns.transfer_s(link_s, columns.by_column(mbit)),
            toll_s=columns.toll_s(system),
            cloud_s=columns.by_origin_and_service(cloud_s),
            shares=columns.shares(routing),
        )
        return _terms(system.model, origins, *jax.tree.map(columns.by_column, replicas))

    terms = over_columns(demand, kernel, [(cells,)] * 4)
    return [computed_once(x).reshape(cells, slots, services).swapaxes(0, 1) for x in terms]


def gains_of(
    system: System, deployment: Array, shares: Any, frame_tasks: Array, terms: Any
) -> Gains:
    """For one frame, from the mean of its `slot_terms`."""
    direct, with_one_more, with_one_less, new_cost = terms
    hosted = deployment.sum(-1, keepdims=True).astype(float)
    dilution = jnp.where(
        deployment,
        with_one_less.sum(-1, keepdims=True) - with_one_less,
        with_one_more.sum(-1, keepdims=True),
    )
    gains = Gains(direct, dilution, in_place=direct + new_cost / larger(hosted + 0.5, 1))
    if not shares:
        return gains
    # A service dilutes the others by the share that it takes.
    on_cpu = _divisors(system, deployment, shares, frame_tasks)[0]
    return gains.less(dilution * ((hosted + ~deployment) / on_cpu - 1))


def _divisors(system: System, deployment: Array, shares: Any, tasks: Array) -> tuple[Array, Array]:
    """[..., M, J] of the CPU and the links, with this service on the server."""
    sharing = deployment.sum(-1, keepdims=True).astype(float) + ~deployment
    if not shares:
        return sharing, sharing
    guess = _newcomers(system, deployment, tasks) if system.split.cpu else sharing
    on_cpu, on_link = shares.divisors
    return jnp.where(deployment, on_cpu, guess), jnp.where(deployment, on_link, sharing)


def _newcomers(system: System, deployment: Array, tasks: Array) -> Array:
    """[..., M, J] by what a new replica would divide the CPU, if all got shares by their work."""
    work = (tasks * jnp.broadcast_to(system.network.task_gcycles, tasks.shape))[..., None, :]
    replicas = deployment.sum(-2, keepdims=True) + 1
    share = deployment.shape[-2] * per_task(work, work.sum(-1, keepdims=True)) / replicas
    return jnp.where(deployment.any(-1, keepdims=True), 1 / share.clip(LEAST_SHARE, 0.5), 1)


def _terms(
    model: CostModel, origins: _Origins, hosted: Array, absent_s: Array, speed: Array
) -> tuple[Array, ...]:
    """[M, C] task-seconds: the direct gain, the dilution up and down, and a newcomer's cost.

    `absent_s` is huge where a server lacks the service.
    """
    tasks, link_s, toll_s, cloud_s, shares = origins
    transfer_s = with_toll(link_s, toll_s)
    flows = computed_once(shares[:, :-1] * tasks)
    in_cloud = sum_over(jnp.multiply, shares[:, -1:], tasks)
    load = total(flows)
    travel, marginal_s = sum_over(jnp.multiply, flows, transfer_s), model.marginal_s(load, speed)
    price_s = computed_once(transfer_s + computed_once(absent_s + marginal_s)[None])
    elsewhere_s = _least_of_others(price_s, cloud_s)

    # For each task that they gain, the other replicas get dearer by `slope_s`.
    more = REACH * (load + 1)
    ease = more / larger(model.marginal_s(load + more, speed) - marginal_s, 1e-9 * more)
    ease = computed_once(jnp.where(absent_s > 0, 0, larger(ease, 1e-9)))
    others = larger(total(ease)[None] - ease, 0)
    slope_s = computed_once(jnp.where(others > 0, 1 / larger(others, 1e-12), 0))

    # Without a replica, its tasks raise the price of the others until that meets the cloud's.
    moved = sum_over(jnp.multiply, flows, elsewhere_s)
    headroom = larger(sum_over(jnp.multiply, flows, cloud_s[:, None]) - moved, 0)
    headroom_s = headroom / larger(load, 1e-12)
    absorbed = smaller(load, headroom_s / larger(slope_s, 1e-12))
    kept = moved + slope_s * absorbed * absorbed / 2 + headroom_s * (load - absorbed)
    saving_s = computed_once(elsewhere_s - transfer_s)
    added, new_load = _new_replica(model, saving_s, tasks, speed, slope_s, in_cloud)

    # From 0 to 1, how far a replica's load gives way to other nodes when it slows down.
    give = jnp.where(in_cloud > 0, 1, others / larger(others + ease, 1e-12))
    shared = travel if toll_s is None else sum_over(jnp.multiply, flows, link_s)
    shared += slowdown_s(model, load, speed)
    return (
        jnp.where(
            absent_s > 0, added, kept - travel - smaller(model.busy_s(load, speed), MASKED_S)
        ),
        shared / (larger(hosted, 1) + give),
        shared / larger(hosted - give, 1),
        slowdown_s(model, new_load, speed),
    )


def _least_of_others(price_s: Array, cloud_s: Array) -> Array:
    """[M, M, C] for each origin and server, the lowest price among the other nodes."""

    def offer(lowest: tuple[Array, Array], price: Array) -> tuple[tuple[Array, Array], None]:
        least, second = lowest
        return (smaller(least, price), smaller(second, larger(least, price))), None

    least = second = cloud_s
    if (servers := price_s.shape[1]) > UNROLL_LIMIT:
        (least, second), _ = lax.scan(offer, (least, second), price_s.swapaxes(0, 1))
    else:
        # Not `scan(unroll=True)`: from 8 servers on, XLA's CPU code for that lost the first one.
        for server in range(servers):
            (least, second), _ = offer((least, second), price_s[:, server])
    return computed_once(jnp.where(price_s <= least[:, None], second[:, None], least[:, None]))


def _new_replica(
    model: CostModel, saving_s: Array, tasks: Array, speed: Array, slope_s: Array, in_cloud: Array
) -> tuple[Array, Array]:
    """A new replica's saving and load. Once the cloud is empty, it relieves the other replicas."""

    def marginal_s(load: Array) -> Array:
        return model.marginal_s(load, speed) + slope_s * larger(load - in_cloud, 0)

    level, _ = water_level(saving_s, tasks, marginal_s)
    alone = model.load_at(level, speed, total(tasks))
    load = model.load_at(level + slope_s * in_cloud, speed, alone, slope_s)
    relief = larger(load - in_cloud, 0)
    surplus = level * load - model.busy_s(load, speed) - slope_s * relief * relief / 2
    return savings_above(level, saving_s, tasks) + surplus, load
