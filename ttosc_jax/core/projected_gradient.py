"""jaxopt's accelerated projected gradient on routing rows, which solves P4-j under any cost."""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from ttosc_jax.core.axes import repeated, smaller, smallest
from ttosc_jax.core.simplex import row_projection

_loading = threading.Lock()  # all threads share the filters of warnings


@functools.cache
def _jaxopt() -> Any:
    """Loaded on first use: that takes half a second, which a command with kept traces saves."""
    with _loading, warnings.catch_warnings():
        # jaxopt announces on import that it is unmaintained, which users can do nothing about.
        warnings.simplefilter("ignore", DeprecationWarning)
        import jaxopt
    return jaxopt


class Iterate(NamedTuple):
    shares: Any  # [R, ...] routing probabilities to replicas; the cloud takes the rest
    ahead: Any  # [R, ...] where the momentum points
    momentum: Any = 1.0


def descend(
    start: Iterate,
    iterations: Array | int,
    price_s: Array,
    cloud_s: Array,
    step: Array,
    fullness: Callable[[Array], Array],
    most: int,
) -> Iterate:
    """One solver runs a whole chunk of problems: a `vmap` of solvers is far slower.

    `price_s` [R, ...] is that of the first task. `step` is 1 over a replica's curvature and over
    the tasks that could come to it, and `fullness` gives the share of those that do come. By
    Cauchy-Schwarz that step is safe for each replica, however uneven the CPUs are.
    `most` is a limit on the `iterations`, as in `repeated`.
    """
    # A constant added to a row changes nothing, and small numbers keep their float32 digits.
    nearest_s = smaller(smallest(price_s), cloud_s)
    slope = smaller(step * (price_s - nearest_s), 1e30)
    project = row_projection(step, cloud_s - nearest_s)

    def iterate(_: Array, now: Iterate) -> Iterate:
        return stepped(now, lambda shares: slope + fullness(shares), project)

    return repeated(iterations, most, iterate, start)


def stepped(now: Iterate, gradient: Callable[[Any], Any], project: Callable[[Any], Any]) -> Iterate:
    """One iteration of jaxopt, on arrays or on lists of them. `gradient` includes the step size."""
    solver = _jaxopt().ProjectedGradient(
        # With a fixed step jaxopt never reads the objective's value.
        fun=lambda shares: (0.0, gradient(shares)),
        value_and_grad=True,
        projection=lambda point, _: project(point),
        stepsize=1.0,
        implicit_diff=False,
        jit=False,
    )
    # The certificate ends the search. jaxopt's own measure is a sum over all problems, which a
    # kernel would compute even though nothing reads it.
    solver._pg._error = lambda *_: 0.0
    state = solver.init_state(now.shares)._replace(velocity=now.ahead, t=now.momentum)
    shares, state = solver.update(now.shares, state)
    return Iterate(shares, state.velocity, state.t)
