"""Solve a chunk of small P4-j problems, in which every origin weighs every replica."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.model.cost import CostModel
from ttosc_jax.solvers.axes import larger, largest, smaller, total
from ttosc_jax.solvers.routing.exchanges import exchanged
from ttosc_jax.solvers.routing.parabolas import Fitter, Parabolas
from ttosc_jax.solvers.routing.problems import Problems, Solution, certify
from ttosc_jax.solvers.routing.projected_gradient import Iterate, descend
from ttosc_jax.solvers.routing.queue_exchanges import queues_exchanged

# A certificate costs about two iterations.
ITERATIONS_PER_CHECK = 8


def solve_dense(
    model: CostModel, problems: Problems, tolerance: Array, max_iterations: Array, finish: Any
) -> tuple[Solution, Array]:
    """With whether each cost is within `tolerance` of its dual bound.

    Without `finish`, only the start is tried. A problem keeps the first answer that passes, so its
    result does not depend on the others in the chunk.
    """
    tasks, transfer_s, speed, cloud_s, local, replicas = problems
    all_tasks = larger(total(tasks), 1e-30)
    curvature, capacity = model.fixed_curvature(speed), model.queue_capacity(speed)
    fitter = fitted = None
    if curvature is None:
        own = jnp.where(jnp.arange(len(speed))[:, None] < replicas[None], speed, 0)
        part = own / larger(total(own), 1e-30)
        fitter = Fitter(model, speed, part, total(tasks), largest(cloud_s))
        if capacity is None:
            # Each server starts with as many of its own cell's tasks as pay, which halves the work.
            start = jnp.where(local, smaller(fitter.limit[:, None] / larger(tasks, 1e-30), 1), 0)
            fitted, sweeps = fitter.first(), jnp.int32(0)
        else:
            start, sweeps = queues_exchanged(model, problems, capacity, max_iterations)
            fitted = fitter.first(total(start * tasks, 1))
    else:
        start, sweeps = exchanged(problems, curvature, max_iterations)
    spent = jnp.full(all_tasks.shape, sweeps, jnp.int32)

    def passed(solution: Solution) -> Array:
        # Only a cost that is no parabola can have an optimum of 0, which no relative gap reaches.
        scale = larger(solution.bound, fitter.least_s) if fitter else solution.bound
        return solution.cost - solution.bound <= tolerance * scale

    if finish is False:
        only = certify(model, problems, start, lambda load: model.marginal_s(load, speed))
        return only._replace(iterations=spent), passed(only)

    def settled(best: Solution) -> Array:
        return passed(best) | (best.iterations >= max_iterations)

    def advance(state: tuple[Any, ...]) -> tuple[Any, ...]:
        current, fitted, best, rounds = state
        parabolas = fitted or Parabolas(curvature)

        def descended(current: Iterate) -> Iterate:
            weight = tasks / all_tasks
            return descend(
                current,
                ITERATIONS_PER_CHECK,
                transfer_s + parabolas.price_s(0)[:, None],
                cloud_s,
                (1 / (parabolas.curvature * all_tasks))[:, None],
                lambda shares: total(shares * weight, 1)[:, None],
            )

        current = lax.cond(rounds > 0, descended, lambda same: same, current)
        new = certify(
            model, problems, current.shares, parabolas.price_s, fitter.limit if fitter else None
        )
        iterations = spent + rounds * ITERATIONS_PER_CHECK
        new = new._replace(bound=larger(new.bound, best.bound), iterations=iterations)
        if fitter:
            fitted = fitter.moved(fitted, total(current.shares * tasks, 1), rounds - 1)
        done = settled(best)
        best = jax.tree.map(lambda a, b: jnp.where(done, a, b), best, new)
        return current, fitted, best, rounds + 1

    def unfinished(state: tuple[Any, ...]) -> Array:
        return (state[3] == 0) | (finish & ~settled(state[2]).all())

    nothing = jnp.zeros_like(all_tasks)
    unsolved = Solution(start, tasks * 0, nothing + jnp.inf, nothing, jnp.zeros_like(spent))
    first = (Iterate(start, start, nothing[0] + 1), fitted, unsolved)
    best = lax.while_loop(unfinished, advance, (*first, jnp.int32(0)))[2]
    return best, passed(best)
