"""Solve a chunk of small P4-j problems, in which every origin weighs every replica."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.axes import computed_once, larger, largest, smaller, total
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.device import on_cpu
from ttosc_jax.core.p4j import Problems, Solution, certify, is_within
from ttosc_jax.core.projected_gradient import Iterate, descend
from ttosc_jax.core.solver import AUTO, Solver
from ttosc_jax.core.speed import rate_of
from ttosc_jax.routing.pairwise_descent import exchanged
from ttosc_jax.routing.pairwise_queues import queues_exchanged
from ttosc_jax.routing.quadratic_models import Fitter, Parabolas

# A certificate costs about two iterations, and parabolas move after each.
ITERATIONS_PER_CHECK = 8
# An accelerator asks the host whether to go on only after so many certificates. The slowest problem
# of a default frame needs about ten.
CHECKS_PER_WAIT = 4


class Attempt(NamedTuple):
    """How far a chunk is taken. What it leaves uncertified is packed again for the next attempt."""

    first: Any  # iterations before the first certificate; more than the others only on a CPU
    finish: Any = False  # whether it goes on until all are certified
    # On the safe step. With momentum, up to 4/3 is stable on a parabola, and saves a quarter of the
    # iterations. That is no proof for a projected step, so an attempt that has to finish takes 1.
    boldness: Any = 1.0


EXCHANGES_ALONE, EXCHANGES_FIRST = Attempt(0), Attempt(0, True)
# On the default scenario the first certifies half of the problems, and the second 9 in 10 of the
# rest. Starting again wastes less than a chunk that waits for its slowest problem.
DESCENTS = (Attempt(6, False, 1.3), Attempt(32, False, 1.3), Attempt(64, True))
STEADY_DESCENT = Attempt(ITERATIONS_PER_CHECK, True)


def has_closed_forms(model: CostModel) -> bool:
    return model.fixed_curvature(1.0) is not None or model.queue_capacity(1.0) is not None


def starts_by_exchanges(model: CostModel, solver: Solver, width: int) -> bool:
    """With one replica, one exchange with the cloud is the optimum in closed form."""
    return has_closed_forms(model) and (solver.method == AUTO or width == 1)


def solve_dense(
    model: CostModel, problems: Problems, solver: Solver, attempt: Attempt
) -> tuple[Solution, Array]:
    """With whether each cost is within the tolerance of its dual bound.

    A problem keeps the first answer that passes, so its result does not depend on the others in
    the chunk.
    """
    tasks, transfer_s, speed, cloud_s, _, present = problems
    all_tasks, most = larger(total(tasks), 1e-30), solver.max_iterations
    curvature = model.fixed_curvature(speed)
    capacity: Any = model.queue_capacity(speed)
    speeds = jnp.where(present, rate_of(speed), 0)
    fitter = Fitter(
        model, speed, speeds / larger(total(speeds), 1e-30), total(tasks), largest(cloud_s)
    )
    if not starts_by_exchanges(model, solver, len(present)):
        loads = fitter.even_load
        start, sweeps = _local_first(problems, loads), jnp.int32(0)
    else:
        start, sweeps = (
            exchanged(problems, curvature, most)
            if curvature is not None
            else queues_exchanged(model, problems, capacity, most)
        )
        loads = total(start * tasks, 1)
    spent = jnp.full(all_tasks.shape, sweeps, jnp.int32)

    def passed(solution: Solution) -> Array:
        return is_within(solver.tolerance, solution.cost, solution.bound, len(tasks))

    if attempt is EXCHANGES_ALONE:
        only = certify(model, problems, start, lambda load: model.marginal_s(load, speed))
        return only._replace(iterations=spent), passed(only)

    def settled(best: Solution) -> Array:
        return passed(best) | (best.iterations >= most)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        current, fitted, best, rounds, done = state
        parabolas, weight = fitted or Parabolas(curvature), tasks / all_tasks * attempt.boldness
        span = jnp.minimum(jnp.where(rounds == 0, attempt.first, ITERATIONS_PER_CHECK), most - done)
        current = descend(
            current,
            span,
            transfer_s + parabolas.price_s(0)[:, None],
            cloud_s,
            (attempt.boldness / (parabolas.curvature * all_tasks))[:, None],
            lambda shares: total(shares * weight, 1)[:, None],
            ITERATIONS_PER_CHECK,
        )
        new = certify(model, problems, current.shares, parabolas.price_s, fitted and fitter.limit)
        kept = (rounds > 0) & settled(best)
        # Momentum overshoots, so the cheapest routing and the highest bound may be earlier ones.
        cheapest = jax.tree.map(
            lambda a, b: jnp.where(kept | (best.cost < new.cost), a, b), best, new
        )
        best = cheapest._replace(
            bound=jnp.where(kept, best.bound, larger(new.bound, best.bound)),
            iterations=jnp.where(kept, best.iterations, done + span),
        )
        if fitted:
            load, moves = total(current.shares * tasks, 1), rounds - (attempt.first == 0)
            fitted = fitter.moved(fitted, load, moves, best.cost)
        return current, fitted, best, rounds + 1, done + span

    def advance_further(state: tuple[Any, ...]) -> tuple[Any, ...]:
        return lax.fori_loop(0, CHECKS_PER_WAIT, lambda _, x: advance(x), state)

    def unfinished(state: tuple[Any, ...]) -> Array:
        return (state[3] == 0) | (attempt.finish & ~settled(state[2]).all())

    nothing = jnp.zeros_like(all_tasks)
    unsolved = Solution(start, tasks * 0, nothing + jnp.inf, nothing, spent)
    fitted = fitter.first(loads) if curvature is None else None
    first = (Iterate(start, start, nothing[0] + 1), fitted, unsolved, jnp.int32(0), sweeps)
    best = lax.while_loop(unfinished, advance if on_cpu() else advance_further, first)[2]
    return best, passed(best)


def _local_first(problems: Problems, loads: Array) -> Array:
    """A start [R, M, C]. Each replica takes its own cell's tasks, up to its part of the `loads`.

    The other tasks are spread over the room that is left. It ignores which links are faster.
    """
    tasks, local = problems.tasks, total(jnp.where(problems.local, problems.tasks, 0), 1)
    kept = smaller(local, loads)
    room = loads - kept
    at_home = jnp.where(problems.local, (kept / larger(local, 1e-30))[:, None], 0)
    part = room / larger(larger(total(room), total(tasks) - total(kept)), 1e-30)
    away = jnp.where(problems.transfer_s < problems.cloud_s, part[:, None], 0)
    return computed_once(at_home + (1 - total(at_home)) * away)
