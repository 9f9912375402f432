"""Quadratic models (parabolas) that stand in for any convex cost while P4-j is solved.

Projected gradient needs a known curvature, which a steep or kinked `busy_s` lacks. So it solves
P4-j with a parabola for each replica, and between its rounds each parabola is moved to touch the
true cost nearer to the load. These are the steps of ADMM, which converges for any curvature.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.axes import larger, smaller
from ttosc_jax.core.cost import CostModel

# Curvature is measured over this share of the load on either side.
WINDOW = 0.02
# Over all tasks a parabola's slope rises by at least this share, so that steps stay finite.
FLATTEST = 0.1
# A slope below this share of a task's mean delay sets no scale.
NEGLIGIBLE = 0.01
# After each this many rounds, parabolas wait a round longer to move, and bend less. Without the
# wait, the solver's momentum can swing for ever around a kink.
SETTLING = 20


class Parabolas(NamedTuple):
    """One for each replica, which has the slope `slope_s` at the load `centre`."""

    curvature: Any
    centre: Any = 0.0
    slope_s: Any = 0.0

    def price_s(self, load: Array | float) -> Array:
        return self.slope_s + self.curvature * (load - self.centre)


class Fitter:
    def __init__(
        self, model: CostModel, speed: Array, part: Array, tasks: Array, highest_s: Array
    ) -> None:
        """For each replica: its `part` of its problem's speed, that problem's `tasks`, and the
        `highest_s` cloud delay of its origins.
        """
        self.model, self.speed, self.part, self.tasks = model, speed, part, tasks
        # No optimum pays a replica more than the cloud asks, so none loads it beyond `limit`.
        self.highest_s = highest_s
        self.limit = model.load_at(self.highest_s, self.speed, 2 * self.tasks)

    @property
    def even_load(self) -> Array:
        """About what the replicas would have if transfers were free."""
        return smaller(self.tasks * self.part, self.limit)

    def first(self, load: Array) -> Parabolas:
        load = smaller(load, self.limit)
        slope_s = smaller(self.model.marginal_s(load, self.speed), self.highest_s)
        return Parabolas(self._curvature(load, load, slope_s, self.highest_s), load, slope_s)

    def moved(self, old: Parabolas, load: Array, rounds: Array, cost: Array) -> Parabolas:
        """The problem's least `cost` so far sets the scale. A cloud that no task uses must not."""
        price_s = old.slope_s + old.curvature * load
        centre = self.model.load_at(price_s, self.speed, self.limit, old.curvature)
        slope_s = price_s - old.curvature * centre
        usual_s = jnp.clip(cost / larger(self.tasks, 1e-12), 1e-20, self.highest_s)
        measured = self._curvature(smaller(load, centre), larger(load, centre), slope_s, usual_s)
        pace = 0.5 / (1 + (rounds / SETTLING) ** 2)
        new = Parabolas(old.curvature * (measured / old.curvature) ** pace, centre, slope_s)
        due = (rounds >= 0) & (rounds % (1 + abs(rounds) // SETTLING) == 0)
        return jax.tree.map(partial(jnp.where, due), new, old)

    def _curvature(self, low: Array, high: Array, slope_s: Array, usual_s: Array) -> Array:
        """The cost's between these loads, within limits that keep steps of a useful size."""
        tasks, scale_s = larger(self.tasks, 1e-12), abs(slope_s) + NEGLIGIBLE * usual_s
        low, high = smaller(low, self.limit) * (1 - WINDOW), high * (1 + WINDOW) + 1e-4 * tasks
        rise_s = self.model.marginal_s(high, self.speed) - self.model.marginal_s(low, self.speed)
        return larger(smaller(rise_s, scale_s) / (high - low), FLATTEST * scale_s / tasks)
