"""Projection of routing rows onto masked simplices, without sorting and without a loop."""

import functools
from collections.abc import Callable, Iterator

import jax.numpy as jnp
from jax import Array

from ttosc_jax.solvers.axes import computed_once, larger
from ttosc_jax.support.thresholds import SUBSET_LIMIT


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

    def of_all_subsets(point: Array) -> Iterator[Array]:
        return map(jnp.multiply, _subset_sums(point, -1), scales)

    def of_leading_subsets(point: Array) -> Iterator[Array]:
        """The best subset is some entry, with all that reach 0 at a higher level than it does."""
        ends = [*map(jnp.multiply, point, scales)]
        for index, end in enumerate(ends):
            excess, rate = point[index] - 1, step[index]
            for other in (i for i in range(len(ends)) if i != index):
                excess += jnp.where(ends[other] >= end, point[other], 0)
                rate += jnp.where(ends[other] >= end, step[other], 0)
            yield excess / rate

    def project(point: Array) -> Array:
        levels = (of_all_subsets if few else of_leading_subsets)(point)
        return larger(point - step * computed_once(functools.reduce(larger, levels, -cloud_s)), 0)

    return project


def _subset_sums(entries: Array, offset: float) -> list[Array]:
    sums: list[Array] = []
    for entry in entries:
        sums += [entry + offset] + [entry + earlier for earlier in sums]
    return sums
