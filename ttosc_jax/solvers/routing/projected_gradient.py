"""P4-j with several replicas, by jaxopt's accelerated projected gradient."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.model.cost import CostModel
from ttosc_jax.solvers.axes import larger, smaller, smallest, total
from ttosc_jax.solvers.routing.parabolas import Fitter, Parabolas
from ttosc_jax.solvers.routing.problems import Problems, Solution, certify
from ttosc_jax.solvers.routing.simplex import row_projection

with warnings.catch_warnings():
    # jaxopt announces on import that it is unmaintained, which users can do nothing about.
    warnings.simplefilter("ignore", DeprecationWarning)
    from jaxopt import ProjectedGradient

# A certificate costs about two iterations.
ITERATIONS_PER_CHECK = 8


def solve_iteratively(
    model: CostModel, problems: Problems, tolerance: Array, max_iterations: Array
) -> Solution:
    """Iterate until every problem's cost is within `tolerance` of its dual bound.

    One solver runs the whole chunk: a `vmap` of solvers with line search is far slower. A problem
    keeps the first answer that passes, so its result does not depend on the others in the chunk.
    """
    tasks, _, speed, cloud_s, local = problems
    curvature = model.fixed_curvature(speed)
    fitter = Fitter(model, problems) if curvature is None else None
    first = fitter.first() if fitter else Parabolas(curvature)
    first_solver = _solver(problems, first.curvature, problems.transfer_s)

    def passed(solution: Solution) -> Array:
        # Only a cost that is no parabola can have an optimum of 0, which no relative gap reaches.
        scale = larger(solution.bound, fitter.least_s) if fitter else solution.bound
        return solution.cost - solution.bound <= tolerance * scale

    def unfinished(state: tuple[Any, Any, Solution, Array]) -> Array:
        *_, best, count = state
        return (count < max_iterations) & ~passed(best).all()

    def advance(state: tuple[Any, Any, Solution, Array]) -> tuple[Any, Any, Solution, Array]:
        current, fitted, best, count = state
        solver = first_solver
        if fitter:
            solver = _solver(
                problems, fitted.curvature, problems.transfer_s + fitted.price_s(0)[:, None]
            )

        def iterate(_: Array, iterate: Any) -> Any:
            to_edge, state = solver.update(*iterate)
            # jaxopt's own stopping measure is unused; dropping it saves a pass over the chunk.
            return to_edge, state._replace(error=iterate[1].error)

        stop = count + ITERATIONS_PER_CHECK
        current = lax.fori_loop(0, ITERATIONS_PER_CHECK, iterate, current, unroll=2)
        price_s = (fitted or first).price_s
        new = certify(model, problems, current[0], price_s, fitter.limit if fitter else None)
        new = new._replace(bound=larger(new.bound, best.bound), iterations=new.iterations + stop)
        done = passed(best)
        if fitter:
            fitted = fitter.moved(
                fitted, total(current[0] * tasks, 1), count // ITERATIONS_PER_CHECK
            )
        return current, fitted, jax.tree.map(lambda a, b: jnp.where(done, a, b), best, new), stop

    # Each server starts with as many of its own cell's tasks as pay, which halves the iterations.
    own = fitter.limit[:, None] if fitter else cloud_s / first.curvature[:, None]
    start = jnp.where(local, smaller(own / larger(tasks, 1e-30), 1), 0)
    nothing = jnp.zeros_like(tasks[0])
    unsolved = Solution(
        start, jnp.zeros_like(tasks), nothing + jnp.inf, nothing, nothing.astype(jnp.int32)
    )
    current = (start, first_solver.init_state(start))
    state = (current, fitter and first, unsolved, jnp.zeros_like(max_iterations))
    return lax.while_loop(unfinished, advance, state)[2]


def _solver(problems: Problems, curvature: Array, price_s: Array) -> ProjectedGradient:
    """`price_s` [R, M, C] is that of the first task."""
    tasks, cloud_s = problems.tasks, problems.cloud_s
    all_tasks = larger(total(tasks), 1e-30)
    weight = tasks / all_tasks
    # By Cauchy-Schwarz this step is safe for each destination, however uneven the CPUs are.
    step = (1 / (curvature * all_tasks))[:, None]
    # A constant added to a row changes nothing, and small numbers keep their float32 digits.
    nearest_s = smaller(smallest(price_s), cloud_s)
    slope = smaller(step * (price_s - nearest_s), 1e30)
    project = row_projection(step, cloud_s - nearest_s)

    def scaled_gradient(to_edge: Array) -> tuple[float, Array]:
        # With a fixed step jaxopt never reads the objective's value.
        return 0.0, slope + total(to_edge * weight, 1)[:, None]

    return ProjectedGradient(
        fun=scaled_gradient,
        value_and_grad=True,
        projection=lambda point, _: project(point),
        stepsize=1.0,
        implicit_diff=False,
        jit=False,
    )
