"""Each replica as an M/M/1 queue, which is steady within a slot."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.errors import check_number

NEWTON_STEPS = 5
# No load comes nearer to the capacity than 32 bits can tell apart.
LEAST_IDLE = 1e-5
LIGHT = 1e-3


@dataclasses.dataclass(frozen=True)
class QueueModel(CostModel):
    """The delay of an M/M/1 queue: tasks arrive at random, and a replica serves them in turn.

    A slot lasts `slot_seconds`, and a task stays `1 / (speed - load / slot_seconds)` seconds. On a
    network with `cores`, a replica is an M/M/c queue on its share of those. The methods besides
    `busy_s` are closed forms, for speed.
    """

    slot_seconds: float = 60.0

    def __post_init__(self) -> None:
        check_number("slot_seconds", self.slot_seconds, least=1e-3, most=1e12, positive=True)
        object.__setattr__(self, "slot_seconds", float(self.slot_seconds))

    def busy_s(self, load: Any, speed: Any) -> Any:
        """The seconds that `load` tasks stay, added up. Infinite from the capacity on."""
        spare = speed - load / self.slot_seconds
        return jnp.where(spare > 0, load / jnp.where(spare > 0, spare, 1), jnp.inf)

    def queue_capacity(self, speed: Any) -> Array:
        return self.slot_seconds * speed

    def marginal_s(self, load: Any, speed: Any) -> Array:
        spare = speed - load / self.slot_seconds
        return jnp.where(spare > 0, speed / spare / spare, jnp.inf)

    def load_at(self, price_s: Any, speed: Any, most: Any, slope: Any = 0) -> Array:
        # The idle share y solves 1 / y^2 = level + rise * y.
        if isinstance(slope, int) and not slope:
            used = 1 - 1 / jnp.sqrt(jnp.maximum(price_s * speed, 1))
        else:
            rise = jnp.maximum(slope * self.queue_capacity(speed) * speed, 1e-20)
            level = jnp.maximum(price_s * speed, 1) - rise
            # The equation is convex, so Newton's steps rise from any start that is too low.
            idle = jnp.minimum(jnp.maximum(2 * level, 1e-20) ** -0.5, (2 * rise) ** (-1 / 3))
            idle = jnp.maximum(idle, -level / rise)
            for _ in range(NEWTON_STEPS):
                idle += (1 / idle**2 - level - rise * idle) / (2 / idle**3 + rise)
            # Next to 1, the idle share has no digits left for a light load. There it is linear.
            light = (price_s * speed - 1) / (2 + rise)
            used = jnp.where(light < LIGHT, light / (1 + 3 * light / (2 + rise)), 1 - idle)
        load = self.queue_capacity(speed) * jnp.clip(used, 0, 1 - LEAST_IDLE)
        return jnp.minimum(jnp.where(price_s * speed > 1, load, 0), most)

    def surplus_s(self, price_s: Any, speed: Any, most: Any) -> Array:
        free = self.slot_seconds * (jnp.sqrt(jnp.maximum(price_s * speed, 1)) - 1) ** 2
        capped = self.marginal_s(most, speed) < price_s
        return jnp.where(capped, price_s * most - self.busy_s(most, speed), free)
