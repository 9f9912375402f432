"""Equation (1) in whole units, so that sums of sizes are exact on any device."""

import dataclasses
import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.errors import InputError
from ttosc_jax.model.arrays import is_traced
from ttosc_jax.model.network import Network
from ttosc_jax.solvers.knapsack import best_subsets

# The knapsack's time grows with its units. Comparing sums costs the same at any resolution.
KNAPSACK_UNITS = 4096
FINE_UNITS = 2**29


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Storage:
    """Sizes and capacities on a grid of at most `width` units."""

    sizes: Array  # [J]
    capacity: Array  # [M]
    width: int = dataclasses.field(metadata={"static": True})

    def best(self, values: Array) -> Array:
        """[..., M, J] the most valuable deployment that fits."""
        return best_subsets(values, self.sizes, self.capacity, self.width)

    def fill(self, priority: Array) -> Array:
        """[..., M, J] take services by falling priority, skipping misfits and any not above 0."""
        index = jnp.arange(len(self.sizes))

        def can_add(state: tuple[Array, Array]) -> Array:
            chosen, free = state
            return ~chosen & (priority > 0) & (self.sizes <= free[..., None])

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            options = can_add(state)
            first = jnp.where(options, priority, 0).argmax(-1)
            new = options & (index == first[..., None])
            return state[0] | new, state[1] - (new * self.sizes).sum(-1, dtype=jnp.int32)

        start = jnp.zeros(priority.shape, bool), self.free(jnp.zeros(priority.shape, bool))
        return lax.while_loop(lambda state: can_add(state).any(), add, start)[0]

    def random(self, key: Array) -> Array:
        """[M, J] a feasible deployment: services in random order, while they fit."""
        return self.fill(1 + jax.random.uniform(key, (len(self.capacity), len(self.sizes))))

    def free(self, deployment: Array) -> Array:
        """[..., M] units left."""
        return self.capacity - (deployment * self.sizes).sum(-1, dtype=jnp.int32)


def storage_grid(network: Network, units: int = KNAPSACK_UNITS, *, relax: bool = False) -> Storage:
    """The coarsest grid that holds every size exactly, if it has at most `units` units.

    Otherwise sizes are rounded up, so that every plan fits; or with `relax` down, so that no plan
    is lost, as a lower bound needs.
    """
    if is_traced(network.service_gb, network.storage_gb):
        raise InputError(
            "Service sizes and storage must be concrete here. Close over the network instead of "
            "passing it through jit or vmap."
        )
    sizes = [_decimal(size) for size in network.service_gb]
    limits = [_decimal(limit) for limit in network.storage_gb]
    usable = [size for size in sizes if size <= max(limits)]
    limits = [min(limit, sum(usable, Fraction(0))) for limit in limits]
    scale = math.lcm(*(size.denominator for size in usable))
    unit = Fraction(math.gcd(*(int(size * scale) for size in usable)) or 1, scale)
    if max(limits) > units * unit:
        unit = max(limits) / units
    capacity = [math.floor(limit / unit) for limit in limits]
    width = max(capacity)
    rounded = math.floor if relax else math.ceil
    whole = [rounded(size / unit) if size in usable else width + 1 for size in sizes]
    return Storage(jnp.asarray(whole, jnp.int32), jnp.asarray(capacity, jnp.int32), width)


def _decimal(value: float) -> Fraction:
    """The decimal that `value` stands for, also after a pass through float32 or a sum."""
    short = float(f"{value:.6g}")
    if np.float32(short) == value:
        value = short
    return Fraction(f"{value:.14g}")
