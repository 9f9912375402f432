"""The best shares of each server's CPU and links for a frame, jointly with the routing.

A step routes the frame, and moves each share toward the services for which more of it is worth the
most. At the first pace, that is the best split for that routing under the paper's model. The pace
grows while the delay falls. No share falls to 0, from where it could never return.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.core.arrays import batch_shape, is_traced, namespace
from ttosc_jax.core.cost import CostModel, slowdown_s
from ttosc_jax.core.network import Network
from ttosc_jax.core.objective import per_task, task_weights
from ttosc_jax.core.p4j import Solved
from ttosc_jax.core.shares import Shares, Split
from ttosc_jax.core.system import System, flows_of
from ttosc_jax.model.checked import system_of
from ttosc_jax.routing.batches import route_slots
from ttosc_jax.routing.flows import Flows, added_up
from ttosc_jax.routing.vmap_rule import solve_traced
from ttosc_jax.support.budget import out_of_time
from ttosc_jax.support.programs import Program

# Routings for `allocate_cpu`, for a policy's decision, and within a search or an environment.
THOROUGH, USUAL, QUICK = 80, 12, 4
FIRST_PACE, FASTEST_PACE = 0.5, 8
# Of an equal share.
LEAST_SHARE = 1e-3
# Shares for a frame that is not known yet are moved this far back to equal ones.
HEDGE = 0.1


class _Best(NamedTuple):
    shares: Shares  # [N, M, J]
    worth_s: Shares  # what the delay would rise by, for each part of its share that a service lost
    delay_s: Any  # [N]
    pace: Any  # [N]


def allocate_cpu(
    network: Network, deployment: Any, frame: Any, *, model: CostModel | None = None
) -> Array:
    """Split each server's CPU among its services, for the least mean delay of a frame.

    Args:
        network: M cells and J services.
        deployment: `[..., M, J]` bool.
        frame: `[..., K, M, J]` task counts. One split holds for all K slots.
        model: The delay at a server, by default the paper's.

    Returns:
        Shares `[..., M, J]` whose rows sum to at most 1. Pass them to `schedule` as `cpu_share`.
    """
    system = system_of(network, model)._replace(split=Split(cpu=True))
    deployment, frame = network.check_deployment(deployment), network.check_frame(frame, "frame")
    batch = batch_shape(deployment=(deployment, 2), frame=(frame, 3))
    shape = (*batch, *deployment.shape[-2:])
    if 0 in batch:
        return jnp.zeros(shape)
    xp = namespace(deployment, frame)
    held, frames = (
        xp.broadcast_to(x, (*batch, *x.shape[axes:])).reshape(-1, *x.shape[axes:])
        for x, axes in ((deployment, -2), (frame.astype(jnp.result_type(float)), -3))
    )
    tighter = dataclasses.replace(system.solver, tolerance=system.solver.tolerance / 10)
    system = system._replace(solver=tighter)
    shares = best_shares(system, held, frames, task_weights(frames), THOROUGH)
    # Rounding must not lift a sum above 1.
    return jnp.asarray(shares.cpu * (1 - 1e-6), float).reshape(shape)


def best_shares(system: System, held: Any, frames: Any, weights: Any, steps: int) -> Shares:
    """For `held` [N, M, J] and `frames` [N, K, M, J], whose tasks count by `weights` [N, K, J]."""
    system = system.unpooled
    if is_traced(system, held, frames, weights):
        return allocated(system, held, frames, weights, steps=steps)[0]
    frames, weights = np.asarray(frames), np.asarray(weights)
    best = _first(np, held)
    tried, (deployment, demand) = best.shares, _by_slot(np, frames, (held, frames))
    for step in range(steps):
        if out_of_time(step >= QUICK):
            break
        shares = _by_slot(np, frames, tried)
        solved = route_slots(system, deployment, demand, shares)
        used = _used_by_flows(system, Flows.of(solved.routing, demand), demand.shape)
        best, tried, _ = jax.device_get(
            _step(system, held, weights, best, tried, solved.cost, used)
        )
    return best.shares


@Program
def allocated(
    system: System, held: Array, frames: Array, weights: Array, *, steps: int
) -> tuple[Shares, Array, Array]:
    """`best_shares` within a compiled program, with the routing and cost of each of N x K slots."""
    (count, slots, cells, services), first = frames.shape, _first(jnp, held)
    deployment, demand = _by_slot(jnp, frames, (held, frames))
    # A closed way has no flow, and 0 times infinity has no value.
    link_s = jnp.where(jnp.isinf(system.s_per_mbit), 0, system.s_per_mbit)[None, None]

    def step(_: Array, state: tuple[_Best, Shares, Any]) -> tuple[_Best, Shares, Any]:
        best, tried, kept = state
        shares = _by_slot(jnp, frames, tried)
        solved: Solved = solve_traced(system, deployment, demand, shares)
        flows = flows_of(solved.routing[..., :-1], demand)
        used = tuple(x.sum(2).swapaxes(1, 2) for x in (flows, flows * link_s))
        best, tried, better = _step(system, held, weights, best, tried, solved.cost, used)
        return best, tried, _either(better.repeat(slots), tuple(solved[:2]), kept)

    routing = jnp.zeros((count * slots, services, cells, cells + 1))
    best, _, kept = lax.fori_loop(
        0, steps, step, (first, first.shares, (routing, routing[..., 0, 0]))
    )
    return best.shares, *kept


def next_shares(system: System, deployment: Array, seen: Array) -> Shares:
    """[M, J] for the frame after `seen` [K, M, J], within an environment."""
    held, seen = deployment[None], seen[None]
    shares = hedged(best_shares(system, held, seen, task_weights(seen), QUICK), held)
    return Shares(*(x[0] for x in shares))


def hedged(shares: Shares, held: Any) -> Shares:
    """A service that had no task may have some in the next frame."""
    return jax.tree.map(lambda x, even: x + HEDGE * (even - x), shares, Shares.equal(held))


def _first(xp: Any, held: Any) -> _Best:
    real = jnp.result_type(float)
    equal = Shares(*(x.astype(real) for x in Shares.equal(held)))
    return _Best(equal, equal, *(xp.full(len(held), x, real) for x in (np.inf, FIRST_PACE / 1.5)))


def _by_slot(xp: Any, frames: Any, tree: Any) -> Any:
    """[N, M, J] or [N, K, M, J] -> [N x K, M, J]."""

    def spread(x: Any) -> Any:
        whole = xp.broadcast_to(x if x.ndim == 4 else x[:, None], frames.shape)
        return whole.reshape(-1, *frames.shape[2:])

    return jax.tree.map(spread, tree)


def _used_by_flows(system: System, flows: Flows, shape: tuple[int, ...]) -> tuple[Any, Any]:
    """[S, M, J] each replica's load, and the seconds of whole links for a megabit of each task."""
    slot, service, origin, node, tasks = flows.where(flows.node < shape[1])
    rate = np.where(origin == node, np.inf, np.asarray(system.network.link_mbps)[origin, node])
    each = (tasks, per_task(tasks, rate))
    return tuple(added_up(x, (slot, node, service), shape) for x in each)  # type: ignore[return-value]


@Program
def _step(
    system: System, held: Array, weights: Array, best: _Best, tried: Shares, cost: Array, used: Any
) -> tuple[_Best, Shares, Array]:
    """The best so far, the shares to try next, and whether the `tried` ones are the best."""
    count, slots, services = weights.shape
    load, link_s = (x.reshape(count, slots, -1, services) for x in used)
    cpu, link = (x[:, None] for x in tried.divisors)
    spent_s = (
        slowdown_s(system.model, load, system.speed[None, None] / cpu),
        link_s * link * system.network.task_mbit[None, None, None],
    )
    worth_s = Shares(*((weights[:, :, None] * x).sum(1) for x in spent_s))
    delay_s = (weights * cost.reshape(weights.shape)).sum((1, 2))
    better = delay_s < best.delay_s
    pace = jnp.where(better, jnp.minimum(1.5 * best.pace, FASTEST_PACE), best.pace / 2.5)
    best = _either(better, _Best(tried, worth_s, delay_s, pace), best)._replace(pace=pace)
    # A gain that is lost in the scheduler's tolerance would otherwise stop all steps for good.
    best = best._replace(pace=jnp.where(pace < FIRST_PACE / 100, FASTEST_PACE, pace))

    def moved(share: Array, worth_s: Array) -> Array:
        asked = per_task(per_task(worth_s, share), worth_s.sum(-1, keepdims=True))
        share *= asked.clip(1e-4, 1e2) ** best.pace[:, None, None]
        share = per_task(share, share.sum(-1, keepdims=True))
        return jnp.maximum(share, LEAST_SHARE * Shares.equal(held).cpu)

    free = (system.split.cpu, system.split.link)
    pairs = zip(best.shares, best.worth_s, free, strict=True)
    tried = Shares(*(moved(x, y) if is_allocated else x for x, y, is_allocated in pairs))
    return best, tried.among(held), better


def _either(chosen: Array, one: Any, other: Any) -> Any:
    """By the leading axis."""
    return jax.tree.map(
        lambda a, b: jnp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b), one, other
    )
