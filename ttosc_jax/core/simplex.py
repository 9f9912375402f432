"""Projection of routing rows onto masked simplices, without sorting and without a loop."""

import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.axes import computed_once, larger
from ttosc_jax.core.device import on_cpu

# Up to this many replicas, the projection tries every subset: 34 ns against 47 ns at 5. The
# subsets double with each replica.
SUBSET_LIMIT = 5


def row_projection(step: Array, cloud_s: Array) -> Callable[[Array], Array]:
    """The map from points [R, ...] to the nearest routing rows; the cloud takes the rest of 1.

    It minimises `sum((p - point)^2 / (2 step)) + cloud_s (1 - sum(p))` over `p >= 0, sum(p) <= 1`
    along axis 0. That is the projection onto the simplex of R servers and the cloud in the metric
    `1 / step`, in the limit of an infinite step for the cloud, whose delay has no curvature.
    A masked entry has a very negative `point`.

    The answer is `max(point - step * level, 0)`. Each subset of the entries sums to 1 at a level
    of its own, and the row's level is the highest of those, or `-cloud_s` if that is higher.
    """
    # Divisions and slices are done here once, and not in every iteration.
    if len(step) <= SUBSET_LIMIT and on_cpu():  # a GPU would store the sum of every subset
        scales = 1 / jnp.stack(_subset_sums(step, 0))

        def levels(point: Array) -> list[Array]:
            return [*map(jnp.multiply, _subset_sums(point, -1), scales)]
    else:
        steps, inverses = [*step], [*(1 / step)]

        def levels(point: Array) -> list[Array]:
            return [level_by_pairs([*point], steps, inverses)]

    def project(point: Array) -> Array:
        level = functools.reduce(larger, levels(point), -cloud_s)
        return larger(point - step * computed_once(level), 0)

    return project


def level_by_pairs(point: list[Array], step: list[Array], inverse_step: list[Array]) -> Array:
    """The level at which a row sums to 1, in steps that grow with the square of its length.

    An entry stays above 0 if the others sum to less than 1 at the level where it would reach 0.
    """
    ends, zero = [*map(jnp.multiply, point, inverse_step)], jnp.zeros_like(point[0])
    others = [zero] * len(ends)
    for i, k in itertools.combinations(range(len(ends)), 2):
        lead = ends[i] - ends[k]
        ahead = lead > zero
        others[k] = lax.select(ahead, others[k] + step[i] * lead, others[k])
        others[i] = lax.select(ahead, others[i], others[i] - step[k] * lead)
    excess, rate = zero - 1, zero
    for entry, own_step, rest in zip(point, step, others, strict=True):
        stays = rest < 1
        excess = lax.select(stays, excess + entry, excess)
        rate = lax.select(stays, rate + own_step, rate)
    return excess / rate


def _subset_sums(entries: Array, offset: float) -> list[Array]:
    sums: list[Array] = []
    for entry in entries:
        sums += [entry + offset] + [entry + earlier for earlier in sums]
    return sums
