"""Work on every pair of origin and server, for each column: one service in one slot of a frame.

A small network does all C = K x J columns at once. In a large one most columns have tasks in few
cells, so they are grouped by that number, and only those origins are gathered, a chunk at a time.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.axes import UNROLL_LIMIT, computed_once, each_slot
from ttosc_jax.core.device import on_cpu
from ttosc_jax.core.system import System, transfer_s
from ttosc_jax.routing.index_lists import first_set, index_rows
from ttosc_jax.support.thresholds import CHUNK_COLUMNS, HEIGHTS


@dataclasses.dataclass(frozen=True)
class Columns:
    """All columns and all origins. The methods pick what belongs to them from whole arrays."""

    slots: int

    def by_service(self, x: Array) -> Array:
        """[..., J] -> [..., columns]."""
        return each_slot(x, self.slots)

    def by_column(self, x: Array) -> Array:
        """[..., C] -> [..., columns]."""
        return x

    def by_origin(self, x: Array) -> Array:
        """[M, C] -> [origins, columns], with 0 for padding."""
        return x

    def by_origin_and_service(self, x: Array) -> Array:
        """[M, J] -> [origins, columns]."""
        return each_slot(x, self.slots)

    def transfer_s(self, s_per_mbit: Array, mbit: Array) -> Array:
        """[M, M] and [M or 1, columns] -> [origins, M, columns]."""
        return computed_once(transfer_s(s_per_mbit[..., None], mbit[None]))

    def toll_s(self, system: System) -> Array | None:
        """[origins, M, columns]."""
        return each_slot(system.toll_s, self.slots) if system.has_tolls else None

    def shares(self, routing: Array) -> Array:
        """[K, J, M, M + 1] -> [origins, M + 1, columns]."""
        return computed_once(routing.transpose(2, 3, 0, 1).reshape(*routing.shape[2:], -1))

    def to_cells(self, x: Array) -> Array:
        """[origins, columns] -> [M, columns]."""
        return x


@dataclasses.dataclass(frozen=True)
class _Chunk(Columns):
    cells: int
    services: int
    column: Array  # [columns]
    cell: Array  # [origins, columns], M for padding

    def by_service(self, x: Array) -> Array:
        return computed_once(jnp.asarray(x)[..., self.column % self.services])

    def by_column(self, x: Array) -> Array:
        return computed_once(x[..., self.column])

    def by_origin(self, x: Array) -> Array:
        return computed_once(x.at[self.cell, self.column].get(mode="fill", fill_value=0))

    def by_origin_and_service(self, x: Array) -> Array:
        return computed_once(jnp.asarray(x)[self.cell % self.cells, self.column % self.services])

    def transfer_s(self, s_per_mbit: Array, mbit: Array) -> Array:
        links = s_per_mbit[self.cell % self.cells].swapaxes(1, 2)
        return computed_once(transfer_s(links, mbit[None]))

    def toll_s(self, system: System) -> Array | None:
        if not system.has_tolls:
            return None
        origin, service = self.cell % self.cells, self.column % self.services
        return computed_once(jnp.asarray(system.toll_s)[origin, :, service].swapaxes(1, 2))

    def shares(self, routing: Array) -> Array:
        slot, service = jnp.divmod(self.column, self.services)
        return computed_once(routing[slot, service, self.cell % self.cells].swapaxes(1, 2))

    def to_cells(self, x: Array) -> Array:
        zeros = jnp.zeros((self.cells, len(self.column)), x.dtype)
        return zeros.at[self.cell, jnp.arange(len(self.column))].set(x, mode="drop")


def column_tasks(frame: Array) -> Array:
    """[K, M, J] -> [M, C]."""
    return computed_once(frame.transpose(1, 0, 2).reshape(frame.shape[1], -1))


def over_columns(frame: Array, kernel: Callable[[Columns], Any], shapes: Any) -> Any:
    """`kernel` gives a list of arrays [*shape, columns], which must be 0 where no task is."""
    slots, cells, services = frame.shape
    if cells <= UNROLL_LIMIT:
        return kernel(Columns(slots))
    busy, count = column_tasks(frame) > 0, slots * services

    def run_chunk(queue: Array, height: int, i: Array, results: list[Array]) -> list[Array]:
        column = queue[i] % count
        parts = kernel(_Chunk(slots, cells, services, column, first_set(busy[:, column], height)))
        return [
            whole.at[queue[i]].set(jnp.moveaxis(part, -1, 0), mode="drop")
            for whole, part in zip(results, parts, strict=True)
        ]

    results = [jnp.zeros((count, *shape)) for shape in shapes]
    size = min(count, CHUNK_COLUMNS) if on_cpu() else count
    for low, high in itertools.pairwise([0, *(h for h in HEIGHTS if 2 * h <= cells), cells]):
        queue, chunks = index_rows((busy.sum(0) > low) & (busy.sum(0) <= high), size)
        results = lax.fori_loop(0, chunks, functools.partial(run_chunk, queue, high), results)
    return [jnp.moveaxis(whole, 0, -1) for whole in results]
