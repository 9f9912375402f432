"""Each replica as an M/M/c queue: a request runs on one core, and the replica has c of them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.cost import CostModel

NEWTON_STEPS = 8
# The odds of busy against idle lie within e to the power of these, as far as 32 bits tell apart.
LOG_ODDS = (-40.0, 11.5)


@dataclasses.dataclass(frozen=True)
class CoresModel(CostModel):
    """What `QueueModel` is on a network with `cores`. Its speeds are `Multicore`."""

    slot_seconds: float

    def busy_s(self, load: Any, speed: Any) -> Any:
        used, cores = self._used(load, speed)
        fits = used < 1
        used = jnp.where(fits, used, 0)
        waits = _waiting_chance(used, 1 - used, cores) / (1 - used)
        return jnp.where(fits, load / speed.rate * (cores + waits), jnp.inf)

    def marginal_s(self, load: Any, speed: Any) -> Array:
        used, cores = self._used(load, speed)
        added = _added_waits(jnp.where(used < 1, used, 0), jnp.where(used < 1, 1 - used, 1), cores)
        return jnp.where(used < 1, (cores + added) / speed.rate, jnp.inf)

    def load_at(self, price_s: Any, speed: Any, most: Any, slope: Any = 0) -> Array:
        cores, capacity = jnp.maximum(speed.cores, 1), self.slot_seconds * speed.rate
        each = (price_s * speed.rate - cores, slope * capacity * speed.rate, cores)
        excess, rise, cores = jnp.broadcast_arrays(*each)
        target = jnp.log(excess.clip(1e-15, 1e30))

        def miss(odds: Array) -> Array:
            """In these logarithms the equation is nearly a line."""
            used, idle = jax.nn.sigmoid(odds), jax.nn.sigmoid(-odds)
            return jnp.log(_added_waits(used, idle, cores) + rise * used + 1e-30) - target

        def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            odds, low, high = state
            value, growth = jax.jvp(miss, [odds], [jnp.ones_like(odds)])
            low, high = jnp.where(value < 0, odds, low), jnp.where(value < 0, high, odds)
            new = odds - value / jnp.maximum(growth, 1e-6)
            # A step across most of the bracket may be one of a cycle.
            safe = abs(new - odds) <= 0.8 * (high - low) + 1e-4
            return jnp.where(safe, new, (low + high) / 2), low, high

        # Neither the slope's term nor the queue's may exceed the price alone.
        share = (excess / jnp.maximum(rise, 1e-30)).clip(1e-17, 1 - 1e-5)
        first = jnp.minimum(jnp.log(share / (1 - share)), jnp.log(2 * cores + jnp.exp(target)) / 2)
        low, high = (jnp.full_like(first, x) for x in LOG_ODDS)
        odds = lax.fori_loop(0, NEWTON_STEPS, step, (first.clip(*LOG_ODDS), low, high))[0]
        return jnp.minimum(jnp.where(excess > 0, capacity * jax.nn.sigmoid(odds), 0), most)

    def surplus_s(self, price_s: Any, speed: Any, most: Any) -> Array:
        load = self.load_at(price_s, speed, most)
        # The tangent there lies above all earnings, so an inexact load errs to the safe side.
        slope_s = price_s - self.marginal_s(load, speed)
        room = jnp.minimum(most, self.slot_seconds * speed.rate) - load
        beyond_s = jnp.maximum(slope_s * room, -slope_s * load)
        return price_s * load - self.busy_s(load, speed) + jnp.maximum(beyond_s, 0)

    def _used(self, load: Any, speed: Any) -> tuple[Array, Array]:
        """The utilisation and c. Less than a core is one slow core."""
        return load / (self.slot_seconds * speed.rate), jnp.maximum(speed.cores, 1)


def _exponents(cores: Array) -> tuple[Array, Array]:
    """Fitted to the continuous form of Erlang's C formula, and exact for one core.

    Up to 2,048 cores, the mean time in the replica is then within 0.5 % at any load.
    """
    root = jnp.sqrt(cores)
    return 1 + (root - 1) * (1.2533 - 0.248 / root), (root - 1) * (0.122 * root + 0.857)


def _waiting_chance(used: Array, idle: Array, cores: Array) -> Array:
    power, fall = _exponents(cores)
    return jnp.exp(power * jnp.log(jnp.maximum(used, 1e-30)) - fall * idle * idle)


def _added_waits(used: Array, idle: Array, cores: Array) -> Array:
    """The derivative of the queue's mean length, `used * chance / idle`, by `used`."""
    power, fall = _exponents(cores)
    growth = 1 + idle * (power + 2 * fall * used * idle)
    return _waiting_chance(used, idle, cores) * growth / (idle * idle)
