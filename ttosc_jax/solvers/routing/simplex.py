"""Projection of routing rows onto masked simplices, without sorting."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.solvers.axes import computed_once, larger, largest, total

# Up to this many replicas, trying every subset is faster than searching for the right one.
SUBSET_LIMIT = 3


def row_projection(step: Array, cloud_s: Array) -> Callable[[Array], Array]:
    """The map from points [R, ...] to the nearest routing rows; the cloud takes the rest of 1.

    It minimises `sum((p - point)^2 / (2 step)) + cloud_s (1 - sum(p))` over `p >= 0, sum(p) <= 1`
    along axis 0. That is the projection onto the simplex of R servers and the cloud in the metric
    `1 / step`, in the limit of an infinite step for the cloud, whose delay has no curvature.
    A masked entry has a very negative `point`.

    The answer is `max(point - step * level, 0)`. Each subset of the entries sums to 1 at a level
    of its own, and the row's level is the highest of those, or `-cloud_s` if that is higher.
    """
    few = len(step) <= SUBSET_LIMIT
    # Divisions are done here once, and not in every iteration.
    scales = 1 / jnp.stack(_subset_sums(step, 0)) if few else 1 / step

    def level_by_subsets(point: Array) -> Array:
        levels = (
            excess * scale for excess, scale in zip(_subset_sums(point, -1), scales, strict=True)
        )
        return computed_once(functools.reduce(larger, levels, -cloud_s))

    def level_by_newton(point: Array) -> Array:
        def refine(state: tuple[Array, Array]) -> tuple[Array, Array]:
            level = state[0]
            active = point > step * level
            excess = total(jnp.where(active, point, 0)) - 1
            better = excess / total(jnp.where(active, step, 0))  # -inf if the cloud takes all
            return larger(better, level), (better > level).any()

        # Most rows use a single server, and then this start is the answer.
        start = larger(largest((point - 1) * scales), -cloud_s)
        return lax.while_loop(lambda state: state[1], refine, (start, jnp.array(True)))[0]

    def project(point: Array) -> Array:
        level = level_by_subsets(point) if few else level_by_newton(point)
        return larger(point - step * level, 0)

    return project


def _subset_sums(entries: Array, offset: float) -> list[Array]:
    sums: list[Array] = []
    for entry in entries:
        sums += [entry + offset] + [entry + earlier for earlier in sums]
    return sums
