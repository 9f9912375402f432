"""The rule that turns measurements into a verdict. It is the same for every claim.

A measurement has a value for each network, and differences are paired by network. On a single
network it is a table [seeds, episodes], paired by episode. An effect is a change in per cent.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ttosc_jax.evaluation.intervals import half_width

# An effect of at most so many per cent counts as none.
SMALL = 1
HOLDS, FAILS, UNDECIDED = "holds", "does not hold", "undecided"
NO_DIFFERENCE = f"no difference beyond {SMALL} %"


class Finding(NamedTuple):
    verdict: str
    effect: np.ndarray
    of: str = ""  # which line or point of the figure it is
    margin: float = 0  # by how much the interval's worse end is on the claim's side


def percent(change: np.ndarray, base: np.ndarray) -> np.ndarray:
    """Each network's change is measured by its own base."""
    return 100 * change / (base if base.ndim == 1 else base.mean())


def signed(effect: np.ndarray, sign: int, of: str = "") -> Finding:
    """Whether the effect has this sign, by its 95 % interval."""
    low, high = _interval(sign * effect)
    if low > -SMALL and high < SMALL:
        return Finding(NO_DIFFERENCE, effect, of, low)
    return Finding(HOLDS if low > 0 else FAILS if high < SMALL else UNDECIDED, effect, of, low)


def at_most(effect: np.ndarray, sign: int, limit: float = SMALL) -> Finding:
    """For a claim that there is no effect of this sign, beyond the `limit`."""
    low, high = _interval(sign * effect)
    return Finding(HOLDS if high < limit else FAILS if low > limit else UNDECIDED, effect)


def within(effect: np.ndarray, least: float, most: float) -> Finding:
    """For a claim that gives the effect's size."""
    low, high = _interval(effect)
    inside, outside = least <= low and high <= most, high < least or low > most
    return Finding(HOLDS if inside else FAILS if outside else UNDECIDED, effect)


def trend(series: Sequence[np.ndarray], sign: int, base: np.ndarray, of: str = "") -> Finding:
    """From the first point to the last. One step that clearly goes the other way refutes it."""
    whole = signed(percent(series[-1] - series[0], base), sign, of)
    for number, (before, after) in enumerate(itertools.pairwise(series), 1):
        step = percent(after - before, base)
        if whole.verdict != FAILS and _interval(sign * step)[1] < -SMALL:
            return signed(step, sign, f"{of}, step {number}".removeprefix(", "))
    return whole


def weakest(findings: Iterable[Finding]) -> Finding:
    """A claim about several lines is as good as its worst."""
    order = (FAILS, NO_DIFFERENCE, UNDECIDED, HOLDS)
    return min(findings, key=lambda x: (order.index(x.verdict), x.margin))


def shown(finding: Finding) -> tuple[str, str]:
    """The effect and its interval, in words."""
    of, (low, high) = f" ({finding.of})" * bool(finding.of), _interval(finding.effect)
    known = np.isfinite([low, high]).all()
    return f"{finding.effect.mean():+.1f} %{of}", f"{low:+.1f} to {high:+.1f}" * bool(known)


def _interval(effect: np.ndarray) -> tuple[float, float]:
    width = half_width(effect)
    if width is None or not np.isfinite(width):
        return -np.inf, np.inf
    return effect.mean() - width, effect.mean() + width
