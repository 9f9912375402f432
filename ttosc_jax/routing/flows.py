"""A routing as the list of its flows, which grows with the tasks and not with M x M x J."""

from typing import Any, NamedTuple

import numpy as np


class Flows(NamedTuple):
    """`tasks` of `service` go from `origin` to `node` in `slot`. Node M is the cloud.

    A way may be listed more than once.
    """

    slot: np.ndarray
    service: np.ndarray
    origin: np.ndarray
    node: np.ndarray
    tasks: np.ndarray

    @classmethod
    def of(cls, routing: Any, demand: np.ndarray) -> "Flows":
        """From flows, or from probabilities [B, J, M, M + 1] for `demand` [B, M, J]."""
        if isinstance(routing, Flows):
            return routing
        tasks = np.asarray(routing) * demand.swapaxes(1, 2)[..., None]
        slot, service, origin, node = at = np.nonzero(tasks)
        return cls(slot, service, origin, node, tasks[at])

    @classmethod
    def joined(cls, parts: list["Flows"]) -> "Flows":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def where(self, kept: np.ndarray) -> "Flows":
        return Flows(*(x[kept] for x in self))

    def routing(self, demand: np.ndarray) -> np.ndarray:
        """[B, J, M, M + 1] probabilities. An origin without tasks has the cloud."""
        batch, cells, services = demand.shape
        routing = aligned((batch, services, cells, cells + 1), self.tasks.dtype, np.zeros)
        routing[..., cells] = demand.swapaxes(1, 2) == 0
        np.add.at(routing, self[:4], self.tasks / demand[self.slot, self.origin, self.service])
        return routing


def added_up(values: np.ndarray, index: tuple[Any, ...], shape: tuple[int, ...]) -> np.ndarray:
    """An array of `shape` with the sum of the `values` at each `index`."""
    return np.bincount(np.ravel_multi_index(index, shape), values, np.prod(shape)).reshape(shape)


def aligned(shape: tuple[int, ...], dtype: Any, make: Any = np.empty) -> np.ndarray:
    """A new array at an address at which JAX on a CPU takes it without copying it."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    memory = make(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size].view(dtype).reshape(shape)
