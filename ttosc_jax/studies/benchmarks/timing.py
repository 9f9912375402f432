"""Timing. Contenders take turns, so that a change in the machine's speed hits all alike."""

import importlib.util
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from ttosc_jax.core.state import TrainState
from ttosc_jax.training.trainer import Trainer


def installed(package: str) -> bool:
    return importlib.util.find_spec(package) is not None


def interleave(
    contenders: dict[str, Callable[[], Any]], repeats: int, turn_s: float = 0.2
) -> dict[str, dict[str, float]]:
    """Seconds a call, over `repeats` turns of at least `turn_s`. The first call is kept apart."""
    first = {name: turn(call, 0)[0] for name, call in contenders.items()}
    turns: dict[str, list[tuple[float, float]]] = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, call in contenders.items():
            turns[name].append(turn(call, turn_s))
    return {
        name: spread([wall for wall, _ in taken])
        | {"cores": float(np.median([cpu / wall for wall, cpu in taken])), "first_s": first[name]}
        for name, taken in turns.items()
    }


def training(trainer: Trainer) -> Iterator[TrainState]:
    """The state after each episode, without end."""
    state = trainer.to_devices(trainer.initial_state())
    while True:
        state = trainer.play(state)[0]
        yield state


def spread(seconds: Sequence[float]) -> dict[str, float]:
    return {"median_s": float(np.median(seconds)), "min_s": min(seconds), "max_s": max(seconds)}


def scaled(times: dict[str, float], factor: float) -> dict[str, float]:
    """From a sample of the work to all of it."""
    return times | {name: times[name] * factor for name in ("median_s", "min_s", "max_s")}


def turn(call: Callable[[], Any], least_s: float) -> tuple[float, float]:
    """Wall and processor seconds a call."""
    wall, cpu, calls = time.perf_counter(), time.process_time(), 0
    while not calls or time.perf_counter() - wall < least_s:
        jax.block_until_ready(call())
        calls += 1
    return (time.perf_counter() - wall) / calls, (time.process_time() - cpu) / calls
