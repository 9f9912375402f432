"""Runs `solve_lanes` as one Pallas kernel. Each block stops when its own problems are certified.

Pallas still changes from one JAX to the next, so only this file uses it.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.p4j import Problems, Solution, certify, is_within
from ttosc_jax.core.solver import Solver
from ttosc_jax.routing.lanes import Lanes, solve_lanes

# Mosaic GPU runs at least 128 threads together. More problems than threads would need more
# registers than a thread has, and would wait longer for the slowest.
BLOCK = 128
# A lane counts in floats.
MOST_ITERATIONS = 2**24


def solve_in_kernel(
    model: CostModel, problems: Problems, solver: Solver, whole: bool
) -> tuple[Solution, Array]:
    """As `solve_dense`, for the paper's cost. Unless it is `whole`, the routing is all zeros."""
    (cells, count), real = problems.tasks.shape, problems.tasks.dtype
    limits = (solver.tolerance, jnp.minimum(solver.max_iterations, MOST_ITERATIONS))
    parts: Any = (
        problems.tasks,
        problems.cloud_s,
        model.fixed_curvature(problems.speed),
        problems.transfer_s.swapaxes(0, 1).reshape(-1, count),
        *(jnp.full((1, count), x, real) for x in limits),
    )
    # Padding may take no iteration, so no block waits for it.
    table = jnp.pad(jnp.concatenate(parts), [(0, 0), (0, -count % BLOCK)])
    out = _answers(table, cells, whole)[:, :count]
    cost, bound, iterations = out[:3]
    to_edge, to_cloud = jnp.zeros_like(problems.transfer_s), jnp.zeros_like(problems.tasks)
    if whole:
        shares = out[3:].reshape(cells, cells, count).swapaxes(0, 1)
        price_s = functools.partial(model.marginal_s, speed=problems.speed)
        to_edge, to_cloud = certify(model, problems, shares, price_s)[:2]
    solution = Solution(to_edge, to_cloud, cost, bound, iterations.astype(jnp.int32))
    return solution, is_within(solver.tolerance, cost, bound, cells)


def _answers(table: Array, cells: int, whole: bool) -> Array:
    """A row of the table is a leaf of `Lanes`, and a row of the result is one of `Answer`."""
    from jax.experimental import pallas  # with Mosaic, half a second that a CPU is spared
    from jax.experimental.pallas import mosaic_gpu

    out = jax.ShapeDtypeStruct((3 + cells * cells * whole, table.shape[1]), table.dtype)
    grid, vectors = (table.shape[1] // BLOCK,), [0] * cells
    form = jax.tree.structure(Lanes(vectors, vectors, vectors, [vectors] * cells, 0, 0))  # type: ignore[arg-type,list-item]

    def p4j(block: Array, given: Any, answers: Any) -> None:
        here = pallas.ds(block * BLOCK, BLOCK)
        lanes = jax.tree.unflatten(form, [given[row, here] for row in range(len(table))])
        for row, vector in enumerate(jax.tree.leaves(solve_lanes(lanes))[: out.shape[0]]):
            answers[row, here] = vector

    def compiled(table: Array) -> Array:
        options = mosaic_gpu.CompilerParams(
            # The other semantics infers every vector's layout, which takes seconds at each start.
            lowering_semantics=mosaic_gpu.LoweringSemantics.Lane,
            unsafe_no_auto_barriers=True,  # nothing is both read and written
        )
        return mosaic_gpu.kernel(
            lambda *refs: p4j(lax.axis_index("block"), *refs),
            out_type=out,
            grid=grid,
            grid_names=("block",),
            kernel_name="p4j",
            compiler_params=options,
        )(table)

    def interpreted(table: Array) -> Array:
        return pallas.pallas_call(
            lambda *refs: p4j(pallas.program_id(0), *refs), out, grid=grid, interpret=True
        )(table)

    return lax.platform_dependent(table, cuda=compiled, default=interpreted)
