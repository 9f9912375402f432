"""One server against fixed alternatives: the closed form of P4-j with a single replica.

Origin m saves `saving_s[m]` on each task that it moves to the server, and a load of L tasks costs
`load_s * L^2`. Origins fill the server in the order of their savings, for as long as the saving
exceeds the marginal cost `2 * load_s * L`, the water level. Origins are on axis 0.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.solvers.axes import UNROLL_LIMIT, larger, largest, smaller, total
from ttosc_jax.solvers.problems import Problems, Solution, certify

BISECTIONS = 10


def water_level(
    saving_s: Array, tasks: Array, marginal_s: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """A bracket on the level at which the tasks that save more cost `marginal_s(load)`.

    For few origins both ends are the exact level. For many, comparing every pair costs more than
    bisection.
    """
    if len(saving_s) <= UNROLL_LIMIT:
        load = total(jnp.where(saving_s[:, None] >= saving_s[None], tasks[:, None], 0))
        level = larger(largest(smaller(saving_s, marginal_s(load))), 0)
        return level, level

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        rises = marginal_s(total(jnp.where(saving_s > middle, tasks, 0))) > middle
        return jnp.where(rises, middle, low), jnp.where(rises, high, middle)

    high = larger(smaller(largest(saving_s), marginal_s(total(tasks))), 0)
    return lax.fori_loop(0, BISECTIONS, halve, (jnp.zeros_like(high), high))


def tasks_ahead(saving_s: Array, tasks: Array) -> Array:
    """For each origin, the tasks of those that save more. Ties go to the lower index."""
    index = jnp.arange(len(saving_s)).reshape((-1,) + (1,) * (saving_s.ndim - 1))
    other, own = saving_s[:, None], saving_s[None]
    ahead = (other > own) | ((other == own) & (index[:, None] < index[None]))
    return total(jnp.where(ahead, tasks[:, None], 0))


def solve_one_replica(problems: Problems) -> Solution:
    tasks = problems.tasks
    saving_s = problems.cloud_s - problems.transfer_s[0]
    room = saving_s / (2 * problems.load_s) - tasks_ahead(saving_s, tasks)
    share = jnp.where(tasks > 0, smaller(larger(room, 0) / larger(tasks, 1e-30), 1), room > 0)
    solution = certify(problems, share[None])
    return solution._replace(bound=solution.cost)
