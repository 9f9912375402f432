"""Rules in the lower bound. Each is an inequality with a Lagrange multiplier, in seconds.

A deployment that keeps a rule pays nothing for it, or less. So any multipliers leave a bound valid.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.system import MASKED_S
from ttosc_jax.planning.placement.limits import Limits


class Inequality(NamedTuple):
    """`factors` [M, J] times a deployment, summed to the shape of `most`, is at most that."""

    factors: Any
    most: Any

    def excess(self, deployment: Array) -> Array:
        """By how much it is broken, over the root of its limit."""
        axes = tuple(i for i, size in enumerate(self.most.shape) if size == 1)
        excess = (self.factors * deployment).sum(axes, keepdims=True) - self.most
        return excess / jnp.sqrt(jnp.maximum(abs(self.most), 1))


class RelaxedRules(NamedTuple):
    closed: Any  # [M, J] pairs that no deployment has
    rules: tuple[Inequality, ...]

    @classmethod
    def of(cls, limits: Limits) -> "RelaxedRules":
        ones, (cells, _) = np.ones(limits.pinned.shape), limits.pinned.shape
        capped = limits.most < cells
        rules: dict[str, Any] = {
            "pinned": (-1.0 * limits.pinned, -1.0 * limits.pinned),
            "min_replicas": (-ones * (limits.least > 0), -limits.least[None]),
            "max_replicas": (ones * capped, np.where(capped, limits.most, 0)[None]),
        }
        if (memory := limits.memory) is not None:
            shares = memory.sizes / np.maximum(memory.capacity, 1)[:, None]
            # Sizes were rounded up to whole units.
            rules["memory_gb"] = (shares, ones[:, :1] * (1 + 1e-5))
        if (today := limits.today) is not None:
            rules["max_changes"] = (1 - 2.0 * today, [[limits.max_changes - today.sum()]])
        kinds = (kind for kind in limits.kinds if kind in rules)
        real = jnp.result_type(float)
        return cls(
            ~limits.allowed,
            tuple(Inequality(*(np.asarray(x, real) for x in rules[kind])) for kind in kinds),
        )

    def first_multipliers(self, delay_s: Array) -> list[Array]:
        """A guess, for a delay of that order."""
        cells, services = self.closed.shape
        each_s = delay_s / (4 * cells * np.sqrt(services))
        return [jnp.full(rule.most.shape, each_s) for rule in self.rules]

    def charges(self, multipliers: list[Array]) -> tuple[Array, Array]:
        """What each replica pays [M, J], and the terms [N] that the rules give back."""
        each = [*zip(self.rules, multipliers, strict=True)]
        paid_s = sum(
            (multiplier * rule.factors for rule, multiplier in each), MASKED_S * self.closed
        )
        return paid_s, jnp.array(
            [0.0, *((multiplier * rule.most).sum() for rule, multiplier in each)]
        )

    def stepped(self, multipliers: list[Array], deployment: Array, size: Array) -> list[Array]:
        """A rule that is broken gets dearer, and one with slack cheaper."""

        pairs = zip(self.rules, multipliers, strict=True)
        return [x * jnp.exp(size * rule.excess(deployment).clip(-2, 2)) for rule, x in pairs]
