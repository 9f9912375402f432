"""The latest demand, by the controller's names."""

import math

import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.inventory import Inventory
from ttosc_jax.inputs.trace import Trace, read_trace
from ttosc_jax.scenarios.splits import PAST_FRAMES

HISTORY_ENTRIES = 2**22
# The share of the last frame that counts as its latest slots.
RECENT = 0.4
# A site that should have had so many requests is not silent by chance. Its demand fades instead.
SURELY_BUSY, FADING = 20, 0.95


def frame_before(config: Config, inventory: Inventory, end: int) -> tuple[np.ndarray, Trace]:
    """[K, M, J] up to that slot of the Unix epoch, and the log that it is from.

    Stale or missing demand is an `InputError`.
    """
    slots, length_s = config.scenario.slots_per_frame, config.log.slot_seconds
    known = (inventory.cells, inventory.services, inventory.coordinates, "the controller's")
    asked = range(end - slots, end)
    trace = read_trace(config.log, config.scenario, config.files.decimal_mark, *known, asked)
    at = np.round(trace.times_s(length_s) / length_s).astype(int) - (end - slots)
    frame, kept = np.zeros((slots, *trace.counts.shape[1:]), np.float32), (at >= 0) & (at < slots)
    frame[at[kept]] = trace.counts[kept]
    if not recent(frame).any():
        raise InputError(f"{config.log.label} has no request in the latest slots.")
    return frame, trace


def recent(frame: np.ndarray) -> np.ndarray:
    """[1, M, J] the demand that the weights follow."""
    return frame[-math.ceil(RECENT * len(frame)) :].mean(0, keepdims=True)


def bridged(frame: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The frame, and the sites whose latest metrics seem to be missing from it."""
    usual, since = last.mean(0), np.cumsum(frame.sum(2)[::-1], 0)[::-1] == 0
    silent = since.sum(0) * usual.sum(1) >= SURELY_BUSY
    if since.all(1).sum() * usual.sum() >= SURELY_BUSY:
        raise InputError("The latest slot has no request at any site.")
    filled = np.where((since & silent)[..., None], FADING * usual, frame)
    return filled, np.flatnonzero(silent)


def frames_of(trace: Trace, slots: int, slot_seconds: float) -> tuple[np.ndarray, int]:
    """[F, K, M, J] the latest whole frames, and the slot of the Unix epoch at which they end."""
    most = _most_frames(slots * trace.counts[0].size)
    count = min(len(trace.counts) // slots, most)
    frames = trace.frames_before([len(trace.counts)], count, most, slots, slot_seconds)[0]
    return frames, round(trace.times_s(slot_seconds)[-1] / slot_seconds) + 1


def leading_up(history: np.ndarray, frame: np.ndarray, elapsed: int) -> np.ndarray:
    """The `history` up to the start of a `frame` that ends so many frames after it.

    Empty frames stand for those that were missed. Without any history, the frame is its own.
    """
    most = _most_frames(frame.size)
    missed = np.zeros((int(np.clip(elapsed - 1, 0, most // 2)), *frame.shape), np.float32)
    history = history[: max(len(history) + elapsed - 1, 0)]
    return np.concatenate([history, missed])[-most:] if history.any() else frame[None]


def _most_frames(entries: int) -> int:
    return int(np.clip(HISTORY_ENTRIES // entries, 1, PAST_FRAMES))
