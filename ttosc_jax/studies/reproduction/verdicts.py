"""Rules that turn measurements into a verdict. They are the same for every claim.

A measurement has a value for each network, and differences are paired by network. On a single
network it is a table [seeds, episodes], paired by episode.
"""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from ttosc_jax.evaluation.intervals import half_width

HOLDS, FAILS, UNKNOWN = "holds", "fails", "cannot be told"


def positive(values: np.ndarray) -> str:
    """Whether the 95 % interval of the mean lies above zero, below it, or across it."""
    width = half_width(values)
    if width is None or not abs(values.mean()) > width:
        return UNKNOWN
    return HOLDS if values.mean() > 0 else FAILS


def rises(series: Sequence[np.ndarray]) -> str:
    """The last lies above the first, and no step goes down. One clear fall refutes it."""
    if FAILS in (positive(after - before) for before, after in itertools.pairwise(series)):
        return FAILS
    return positive(series[-1] - series[0])


def falls(series: Sequence[np.ndarray]) -> str:
    return rises([-values for values in series])


def negated(verdict: str) -> str:
    return {HOLDS: FAILS, FAILS: HOLDS}.get(verdict, verdict)


def all_of(verdicts: Iterable[str]) -> str:
    found = set(verdicts)
    return FAILS if FAILS in found else HOLDS if found == {HOLDS} else UNKNOWN


def with_interval(values: np.ndarray, digits: int = 2, sign: str = "") -> str:
    width = half_width(values)
    return f"{values.mean():{sign}.{digits}f}" + ("" if width is None else f" ± {width:.{digits}f}")
