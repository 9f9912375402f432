"""The storage limit (1) in whole units, so that solvers agree with `Network.fits` on any device."""

import dataclasses
import math
from fractions import Fraction
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.core.arrays import is_traced
from ttosc_jax.core.axes import short_scan
from ttosc_jax.core.device import on_cpu
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.knapsack import best_subsets
from ttosc_jax.core.network import STORAGE_SLACK, Network, unnamed

# The knapsack's time grows with its units. Comparing sums costs the same at any resolution.
KNAPSACK_UNITS, EXACT_UNITS, FINE_UNITS = 4096, 2**21, 2**30
# A traced size this near to a whole number of units has been rounded from it.
UNIT_SLACK = 1e-6


class Storage(NamedTuple):
    """Each server has units of its own, so a small one beside a large one loses no precision."""

    sizes: Any  # [M, J]
    capacity: Any  # [M]

    @classmethod
    def of(cls, network: Network) -> "Storage":
        inner, outer = grids(network, EXACT_UNITS)
        sizes, capacity = np.tile(inner.sizes, (network.num_cells, 1)), inner.capacity
        if outer is not inner:
            shares = network.service_gb / np.maximum(network.room_gb, 1e-100)[:, None]
            sizes = np.ceil(shares * FINE_UNITS).clip(max=FINE_UNITS + 1)
            capacity = np.full(len(sizes), FINE_UNITS)
        return cls(sizes.astype(np.int32), capacity.astype(np.int32))

    @classmethod
    def of_memory(cls, network: Network) -> "Storage | None":
        """The same for memory, if that can rule anything out."""
        if len(network.rooms) < 2:
            return None
        sizes, room = network.service_memory_gb, network.memory_gb
        memory = cls.of(dataclasses.replace(unnamed(network), service_gb=sizes, storage_gb=room))
        return memory if (memory.sizes.sum(1, np.int64) > memory.capacity).any() else None

    def fill(self, priority: Array) -> Array:
        """[..., M, J] take services by falling priority, skipping misfits and any not above 0."""
        return self._fill_until_full(priority) if on_cpu() else self._fill_in_order(priority)

    def _fill_in_order(self, priority: Array) -> Array:
        """A turn for every service, so that no turn has to ask the host whether more will fit."""

        def offer(free: Array, size: Array) -> tuple[Array, Array]:
            return jnp.where(size <= free, free - size, free), size <= free

        order = jnp.argsort(priority, -1, descending=True)
        sizes = jnp.take_along_axis(jnp.where(priority > 0, self.sizes, 2**31 - 1), order, -1)
        room = jnp.broadcast_to(self.capacity, priority.shape[:-1])
        taken = jnp.moveaxis(short_scan(offer, room, jnp.moveaxis(sizes, -1, 0))[1], 0, -1)
        return jnp.take_along_axis(taken, jnp.argsort(order, -1), -1)

    def _fill_until_full(self, priority: Array) -> Array:
        index = jnp.arange(priority.shape[-1])

        def can_add(state: tuple[Array, Array]) -> Array:
            chosen, free = state
            return ~chosen & (priority > 0) & (self.sizes <= free[..., None])

        def add(state: tuple[Array, Array]) -> tuple[Array, Array]:
            options = can_add(state)
            first = jnp.where(options, priority, 0).argmax(-1)
            new = options & (index == first[..., None])
            return state[0] | new, state[1] - (new * self.sizes).sum(-1, dtype=jnp.int32)

        start = (
            jnp.zeros(priority.shape, bool),
            jnp.broadcast_to(self.capacity, priority.shape[:-1]),
        )
        return lax.while_loop(lambda state: can_add(state).any(), add, start)[0]

    def free(self, deployment: Array) -> Array:
        """[..., M] units left by a deployment that fits."""
        return self.capacity - (deployment * self.sizes).sum(-1, dtype=jnp.int32)

    def fits(self, sets: Array, servers: Any = ...) -> Array:
        """Whether any `sets` [..., J] fit these `servers`. A rough sum guards against overflow."""
        sizes = sets * self.sizes[servers]
        small = sizes.sum(-1, dtype=jnp.float32) < 1.5 * FINE_UNITS
        return small & (sizes.sum(-1, dtype=jnp.int32) <= self.capacity[servers])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Grid:
    """Units that all servers share, as a knapsack's table needs."""

    sizes: Any  # [J]
    capacity: Any  # [M]
    width: int = dataclasses.field(metadata={"static": True})  # the largest capacity


class Knapsack(NamedTuple):
    storage: Storage
    inner: Grid
    outer: Grid | None  # None where the inner one is exact

    @classmethod
    def of(cls, network: Network) -> "Knapsack":
        inner, outer = grids(network, KNAPSACK_UNITS)
        return cls(Storage.of(network), inner, None if outer is inner else outer)

    @staticmethod
    def units_for(sizes_gb: np.ndarray, room_gb: float, most: int) -> tuple[float, int]:
        """A unit for `in_units`, exact for these sizes if `most` will do, and how many fit."""
        room_gb *= 1 + STORAGE_SLACK
        unit = max(_common_unit(sizes_gb[sizes_gb <= room_gb]), room_gb / most)
        return unit, int(room_gb / unit)

    @classmethod
    def in_units(cls, network: Network, unit_gb: float, width: int) -> "Knapsack":
        """For a traced network. Sizes are rounded up, and storage beyond `width` is not used."""
        sizes = jnp.ceil(network.service_gb / unit_gb * (1 - UNIT_SLACK)).clip(max=width + 1)
        capacity = jnp.floor(network.storage_gb / unit_gb * (1 + UNIT_SLACK)).clip(max=width)
        sizes, capacity = sizes.astype(jnp.int32), capacity.astype(jnp.int32)
        storage = Storage(jnp.tile(sizes, (len(capacity), 1)), capacity)
        return cls(storage, Grid(sizes, capacity, width), None)

    def widened(self, width: int) -> "Knapsack":
        """The same problem on a table of that width, which has to be at least its own."""
        inner, outer = (x and dataclasses.replace(x, width=width) for x in (self.inner, self.outer))
        return Knapsack(self.storage, inner, outer)  # type: ignore[arg-type]

    def best(self, values: Array) -> Array:
        """[..., M, J] problem P5. If the outer grid's best set fits, no set is better."""
        safe = best_subsets(values, *vars(self.inner).values())
        if self.outer is None:
            return safe
        loose = best_subsets(values, *vars(self.outer).values())
        return jnp.where(self.storage.fits(loose)[..., None], loose, safe)


def grids(network: Network, units: int) -> tuple[Grid, Grid]:
    """One on which every plan fits, and one on which no plan is lost, of at most `units` units.

    They are one object if a grid holds every size exactly, and then it is the coarsest such.
    """
    if is_traced(network.service_gb, network.storage_gb):
        raise InputError(
            "Service sizes and storage must be concrete here. Close over the network instead of "
            "passing it through jit or vmap."
        )
    sizes = np.asarray(network.service_gb, float)
    usable = sizes[sizes <= network.room_gb.max()]
    room = np.minimum(np.asarray(network.room_gb, float), usable.sum() * (1 + STORAGE_SLACK))
    unit = max(_common_unit(usable), room.max() / (1 + STORAGE_SLACK) / units)

    def grid(step: float, rounded: np.ufunc) -> Grid:
        width = int(room.max() / step)
        whole = np.where(sizes <= room.max(), rounded(sizes / step), np.inf).clip(max=width + 1)
        return Grid(whole.astype(np.int32), (room / step).astype(np.int32), width)

    # Any step is safe. These leave a size that is a whole number of units, but for rounding, at it.
    inner = grid(unit * (1 + STORAGE_SLACK / 2), np.ceil)
    outer = grid(unit * (1 - STORAGE_SLACK / 2), np.floor)
    same = all(map(np.array_equal, vars(inner).values(), vars(outer).values()))
    return inner, inner if same else outer


def _common_unit(sizes: np.ndarray) -> float:
    exact = [_meant(size) for size in set(sizes.tolist())]
    scale = math.lcm(*(size.denominator for size in exact))
    return math.gcd(*(int(size * scale) for size in exact)) / scale if any(exact) else 1


def _meant(value: float) -> Fraction:
    """The decimal or fraction that `value` stands for, also after float32 or a sum."""
    for near in (Fraction(f"{value:.6g}"), Fraction(value).limit_denominator(1000)):
        if float(np.float32(near)) == value or math.isclose(near, value, rel_tol=1e-13):
            return near
    return Fraction(f"{value:.14g}")
