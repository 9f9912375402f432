"""A forecast for periodic demand: what came at the same place of each earlier turn of the cycle.

The place is counted on from the history, and checked against every frame. So the forecast finds
its way back after frames went missing, or the clocks changed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.objective import per_task
from ttosc_jax.policies.forecast.memory import Summary, summarise
from ttosc_jax.policies.forecast.model import LEAST_VARIANCE, Forecast
from ttosc_jax.policies.forecast.periods import Period, find_period

# From one turn to the next.
DECAY = 0.8
# No place is less likely than the best by more than this, in units of a frame's usual error.
JUMP = 4
# A cell's present volume is compared with its usual one, with so many tasks added to both.
PRIOR_TASKS, MOST_GROWTH = 10, 4


class Cycle(NamedTuple):
    """Arrays have room for P places, of which the first `period.frames` are used."""

    period: Period  # its trust is 0 where a history has no cycle
    usual: Summary  # [P, ...] decaying sums
    tasks: Any  # [P, M] the same, of each cell's tasks
    misfit: Any  # [P] how unlikely it is that the next frame is at this place
    growth: Any  # [M] each cell's last volume over its usual one


def empty_cycles(histories: np.ndarray) -> Cycle | None:
    """For [E, F, K, M, J], to be filled by `follow`. None unless one of them has a cycle."""
    found = [find_period(history) for history in histories]
    if not any(found):
        return None
    frames, trust, noise = np.array([each or (1, 0, 1) for each in found], np.float32).T
    places, (cells, services) = int(frames.max()), histories.shape[3:]

    def zeros(*shape: int) -> Any:
        return np.zeros((len(histories), places, *shape), np.float32)

    return Cycle(
        Period._make([frames.astype(np.int32), trust, noise.clip(1e-4)]),
        Summary(zeros(), zeros(), zeros(cells, services), zeros(2, services)),
        zeros(cells),
        zeros() + np.float32(JUMP) * (np.arange(places) > 0)[None],
        np.ones((len(histories), cells), np.float32),
    )


def follow(cycle: Cycle, frame: Array) -> Cycle:
    """After `frame` [K, M, J]. An empty one only moves the place on."""
    new = summarise(frame, np.ones(len(frame), np.float32))
    usual = cycle.usual
    tasks = frame.sum((0, 2))
    came, known = per_task(new.shares, new.slots), usual.slots > 0
    errors = ((_roots(cycle) - jnp.sqrt(came)[None]) ** 2).sum((1, 2)) / cycle.period.noise
    # Until a turn is complete, a frame fits the wrong places better than its own empty one.
    compared = (new.slots > 0) & known[cycle.misfit.argmin()]
    misfit = _bounded(cycle, cycle.misfit + compared * jnp.where(known, errors, errors.max()))

    place = misfit.argmin()
    expected = per_task(cycle.tasks[place], usual.slots[place]) * new.slots
    growth = ((tasks + PRIOR_TASKS) / (expected + PRIOR_TASKS)).clip(1 / MOST_GROWTH, MOST_GROWTH)
    kept = jnp.where(new.slots > 0, DECAY, 1)
    usual, summed = jax.tree.map(
        lambda x, y: x.at[place].set(kept * x[place] + y), cycle[1:3], (new, tasks)
    )
    growth = jnp.where((new.slots > 0) & known[place], growth, cycle.growth)
    return Cycle(cycle.period, usual, summed, _later(cycle, misfit, 1), growth)


def foreseen(cycle: Cycle, plain: Forecast, fading: Any = None) -> Forecast:
    """The next frame's, mixed with the `plain` one of the moving averages.

    With `fading`, that of the frames after the next, each counting that share of the one before.
    """
    usual, odds = cycle.usual, jnp.exp(-2 * cycle.misfit) * (cycle.misfit < JUMP)
    if fading is not None:
        steps = jnp.arange(len(odds))
        later = jax.vmap(lambda step: _later(cycle, odds, step + 1))(steps)
        odds = (later * (fading**steps * (steps < cycle.period.frames))[:, None]).sum(0)
    odds *= _used(cycle) / (odds * _used(cycle)).sum()
    # Moving averages cannot follow where the cycle turns sharply, so there it counts for more.
    roots, (_, trust, noise) = _roots(cycle), cycle.period
    last = (cycle.misfit.argmin() - 1) % cycle.period.frames
    turn = (((roots - roots[last][None]) ** 2).sum((1, 2)) - noise).clip(0) * (
        usual.slots[last] > 0
    )
    trust += (trust > 0) * (1 - trust) * turn / (turn + noise)
    weights = trust * per_task(odds, usual.slots)
    rest = 1 - (weights * usual.slots).sum()

    # Each service's load grows with the cells that ask for it.
    grown = usual.shares * cycle.growth[None, :, None]
    before, after = usual.shares.sum(1), grown.sum(1)
    shift = jnp.log(jnp.where(before > 0, per_task(after, before), 1))
    first, second = (per_task(usual.log_load[:, i], before) for i in (0, 1))
    moments = (first + shift, second + shift * (2 * first + shift) + LEAST_VARIANCE)
    parts = grown * (weights * per_task(usual.slots, after.sum(1)))[:, None, None]

    # A trace of the plain forecast stays, so that no service is ruled out.
    others = jnp.maximum(rest, 1e-3) * plain.shares
    shares = parts.sum(0) + others
    plain_moments = (plain.log_load, plain.spread + plain.log_load**2)
    first, second = (
        ((parts.sum(1) * x).sum(0) + others.sum(0) * y) / shares.sum(0)
        for x, y in zip(moments, plain_moments, strict=True)
    )
    return Forecast(shares / shares.sum(), first, jnp.maximum(second - first**2, LEAST_VARIANCE))


def _roots(cycle: Cycle) -> Array:
    return jnp.sqrt(per_task(cycle.usual.shares, cycle.usual.slots[:, None, None]))


def _used(cycle: Cycle) -> Array:
    return jnp.arange(len(cycle.misfit)) < cycle.period.frames


def _bounded(cycle: Cycle, misfit: Array) -> Array:
    misfit = jnp.where(_used(cycle), misfit, jnp.inf)
    return jnp.minimum(misfit - misfit.min(), JUMP)


def _later(cycle: Cycle, by_place: Array, frames: Any) -> Array:
    places = jnp.arange(len(by_place))
    return jnp.where(_used(cycle), by_place[(places - frames) % cycle.period.frames], by_place)
