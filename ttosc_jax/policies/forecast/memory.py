"""What is remembered of past demand: moving averages, and how well each has foretold.

Every slot counts alike in the objective, whatever its size. So what is averaged is each cell's and
service's share of a slot's tasks, and the load that a task of the service finds there.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.objective import per_task

# From frame to frame. The first average also prefers the frame's later slots.
DECAYS = np.array([0, 0, 0.5, 0.8, 0.95, 0.995], np.float32)
LATE, FAST, MIDDLE, SLOW = 0, 1, 3, 5
GUESSES = 2 * len(DECAYS) + 5
ERROR_DECAY = 0.8


class Summary(NamedTuple):
    """Sums over slots with tasks, with a leading axis for several weightings."""

    slots: Any
    log_tasks: Any  # of the slot
    shares: Any  # [M, J]
    log_load: Any  # [2, J] the service's share, times the logarithm of its load and the square


class Memory(NamedTuple):
    averages: Summary  # one for each decay
    errors: Any  # [GUESSES, J]


def empty_memory(cells: int, services: int) -> Memory:
    shapes = ((), (), (cells, services), (2, services))
    averages = Summary(*(np.zeros((len(DECAYS), *shape), np.float32) for shape in shapes))
    return Memory(averages, np.zeros((GUESSES, services), np.float32))


def summarise(frame: Array, weights: Any) -> Summary:
    """`frame` [K, M, J] under `weights` [..., K] of its slots."""
    tasks, load = frame.sum((1, 2)), frame.sum(1)
    shares, log_load = per_task(frame, tasks[:, None, None]), jnp.log(jnp.where(load > 0, load, 1))
    moments = shares.sum(1)[:, None] * jnp.stack([log_load, log_load**2], 1)
    each = (tasks > 0, jnp.log(jnp.where(tasks > 0, tasks, 1)), shares, moments)
    return Summary(
        *(jnp.tensordot(weights, x.astype(np.float32), 1, precision="highest") for x in each)
    )


def remember(memory: Memory, frame: Array, flat: Any = None) -> Memory:
    """A frame without tasks changes nothing, so it may pad a history."""
    weights = np.ones((len(DECAYS), len(frame)), np.float32)
    weights[LATE] = np.geomspace(0.02, 1, len(frame))
    new = summarise(frame, weights)
    busy, came = new.slots[FAST] > 0, per_task(new.shares[FAST], new.slots[FAST])
    # Hellinger's distance, which a share of 0 does not make infinite.
    errors = ((jnp.sqrt(guesses(memory, flat)) - jnp.sqrt(came)[None]) ** 2).sum(1)
    errors = ERROR_DECAY * memory.errors + errors * (memory.averages.slots[FAST] > 0)
    decays = jnp.where(busy, DECAYS, 1)
    sums = ((decays * old.T).T + x for old, x in zip(memory.averages, new, strict=True))
    return Memory(Summary(*sums), jnp.where(busy, errors, memory.errors))


def guesses(memory: Memory, flat: Any = None) -> Array:
    """[GUESSES, M, J] shares: each average, the same if all cells had one taste, and mixtures.

    `flat` is the guess that knows nothing. It is even, but for the padding of a batch.
    """
    by_cell = per_task(memory.averages.shares, memory.averages.slots[:, None, None])
    flat = jnp.full(by_cell.shape[1:], 1 / by_cell[0].size, by_cell.dtype) if flat is None else flat
    cells, services = by_cell.sum(2, keepdims=True), by_cell.sum(1, keepdims=True)
    lasting = by_cell[np.array([MIDDLE + 1, SLOW])] + 1e-3 * flat[None]
    tastes, origins = (per_task(lasting, lasting.sum(axis, keepdims=True)) for axis in (2, 1))
    mixed = (cells[FAST + 1][None] * tastes, services[FAST][None] * origins)
    return jnp.concatenate([by_cell, cells * services, *mixed, flat[None]])
