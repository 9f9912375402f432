"""Water-filling: the best load of one server, when the prices of all other nodes are fixed.

Origin m saves `saving_s[m]` on each task that it moves to the server, and a load of L tasks costs
`busy_s(L)`. Origins fill the server in the order of their savings, for as long as the saving
exceeds the marginal cost, which is the water level. Origins are on axis 0.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.axes import (
    UNROLL_LIMIT,
    computed_once,
    larger,
    largest,
    smaller,
    sum_over,
    total,
)

BISECTIONS = 10


def water_level(
    saving_s: Array, tasks: Array, marginal_s: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """A bracket on the level at which the tasks that save more cost `marginal_s(load)`.

    For few origins both ends are the exact level. For many, comparing every pair costs more than
    bisection.
    """
    if len(saving_s) <= UNROLL_LIMIT:
        rows = list(zip(saving_s, tasks, strict=True))
        level = jnp.zeros(saving_s.shape[1:], saving_s.dtype)
        for first, _ in rows:
            load = functools.reduce(jnp.add, (jnp.where(s >= first, n, 0) for s, n in rows))
            level = larger(level, smaller(first, marginal_s(load)))
        level = computed_once(level)
        return level, level

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        rises = marginal_s(total(jnp.where(saving_s > middle, tasks, 0))) > middle
        return jnp.where(rises, middle, low), jnp.where(rises, high, middle)

    high = larger(smaller(largest(saving_s), marginal_s(total(tasks))), 0)
    return lax.fori_loop(0, BISECTIONS, halve, (jnp.zeros_like(high), high))


def savings_above(level: Array, saving_s: Array, tasks: Array) -> Array:
    """What the tasks save beyond the water level."""
    return sum_over(lambda saving, count: count * larger(saving - level, 0), saving_s, tasks)
