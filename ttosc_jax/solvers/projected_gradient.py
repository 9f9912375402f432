"""P4-j with several replicas, by jaxopt's accelerated projected gradient."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.solvers.axes import larger, smaller, smallest, total
from ttosc_jax.solvers.problems import Problems, Solution, certify
from ttosc_jax.solvers.simplex import row_projection

with warnings.catch_warnings():
    # jaxopt announces on import that it is unmaintained, which users can do nothing about.
    warnings.simplefilter("ignore", DeprecationWarning)
    from jaxopt import ProjectedGradient

# A certificate costs about two iterations.
ITERATIONS_PER_CHECK = 8


def solve_iteratively(problems: Problems, tolerance: Array, max_iterations: Array) -> Solution:
    """Iterate until every problem's cost is within `tolerance` of its dual bound.

    One solver runs the whole chunk: a `vmap` of solvers with line search is far slower. A problem
    keeps the first answer that passes, so its result does not depend on the others in the chunk.
    """
    tasks, transfer_s, load_s, cloud_s, local = problems
    all_tasks = larger(total(tasks), 1e-30)
    weight = tasks / all_tasks
    # By Cauchy-Schwarz this step is safe for each destination, however uneven the CPUs are.
    step = (1 / (2 * load_s * all_tasks))[:, None]
    # A constant added to a row changes nothing, and small numbers keep their float32 digits.
    nearest_s = smaller(smallest(transfer_s), cloud_s)
    slope = smaller(step * (transfer_s - nearest_s), 1e30)
    project = row_projection(step, cloud_s - nearest_s)

    def scaled_gradient(to_edge: Array) -> tuple[float, Array]:
        # With a fixed step jaxopt never reads the objective's value.
        return 0.0, slope + total(to_edge * weight, 1)[:, None]

    solver = ProjectedGradient(
        fun=scaled_gradient,
        value_and_grad=True,
        projection=lambda point, _: project(point),
        stepsize=1.0,
        implicit_diff=False,
        jit=False,
    )

    def passed(solution: Solution) -> Array:
        return solution.cost - solution.bound <= tolerance * solution.bound

    def unfinished(state: tuple[Any, Solution, Array]) -> Array:
        _, best, count = state
        return (count < max_iterations) & ~passed(best).all()

    def iterate(_: Array, iterate: Any) -> Any:
        to_edge, state = solver.update(*iterate)
        # jaxopt's own stopping measure is unused; dropping it saves a pass over the chunk.
        return to_edge, state._replace(error=iterate[1].error)

    def advance(state: tuple[Any, Solution, Array]) -> tuple[Any, Solution, Array]:
        current, best, count = state
        stop = count + ITERATIONS_PER_CHECK
        current = lax.fori_loop(0, ITERATIONS_PER_CHECK, iterate, current, unroll=2)
        new = certify(problems, current[0])
        new = new._replace(bound=larger(new.bound, best.bound), iterations=new.iterations + stop)
        done = passed(best)
        return current, jax.tree.map(lambda a, b: jnp.where(done, a, b), best, new), stop

    # Each server starts with as many of its own cell's tasks as pay, which halves the iterations.
    start = jnp.where(local, smaller(cloud_s / larger(2 * load_s[:, None] * tasks, 1e-30), 1), 0)
    nothing = jnp.zeros_like(all_tasks)
    unsolved = Solution(
        start, jnp.zeros_like(tasks), nothing + jnp.inf, nothing, nothing.astype(jnp.int32)
    )
    state = ((start, solver.init_state(start)), unsolved, jnp.zeros_like(max_iterations))
    return lax.while_loop(unfinished, advance, state)[1]
