"""Checks that a user's cost model is convex and computable, before any solver relies on it."""

import copy
import dataclasses
import hashlib
import json
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax.core.arrays import is_traced
from ttosc_jax.core.cost import Checked, CostModel
from ttosc_jax.core.errors import InputError, check_type
from ttosc_jax.core.network import Network, unnamed
from ttosc_jax.core.paper import PAPER, PaperModel
from ttosc_jax.core.system import System
from ttosc_jax.model.cores import CoresModel
from ttosc_jax.model.queue import QueueModel
from ttosc_jax.support.user_objects import first_line, numbers_of

LOADS = np.concatenate([[0], 2 ** np.arange(-10, 30, 1 / 16)])
# Tried in place of a network's speeds where those are traced, and for telling models apart.
SPEEDS = (1, 10, 100)
# A run keeps a model's values at these of the loads, to tell it from an edited one.
MARKED = slice(113, 370, 64)
# Seconds by which 32-bit arithmetic may move a value.
ROUNDING_S = 1e-4
# The effect of speed is tried at so many speeds, down to this share of the lowest.
SPEED_STEPS, LEAST_SHARE = 400, 1e-6


def system_of(network: Network, model: CostModel | None) -> System:
    check_type("network", network, Network)
    return System(unnamed(network), checked(model, network))


def checked(model: CostModel | None, network: Network) -> Checked:
    if model is None or type(model) is PaperModel:
        return PAPER
    if type(model) is QueueModel or type(model) is CoresModel:
        known = {"name": "QueueModel", "numbers": dataclasses.asdict(model), "busy_s": []}
        has_cores = network.cores is not None
        standard = (CoresModel if has_cores else QueueModel)(model.slot_seconds)
        return Checked(
            standard, type(standard), json.dumps(known), repr(standard), has_cores=has_cores
        )
    if not isinstance(model, CostModel):
        raise InputError(f"model must be an instance of a subclass of CostModel, got {model!r}.")
    name, model, speeds = type(model).__name__, copy.copy(model), np.array(SPEEDS, float)
    if not is_traced(network.cpu_ghz, network.task_gcycles):
        cpu, work = network.cpu_ghz, network.task_gcycles
        speeds = np.geomspace(cpu.min() / work.max() / len(work), cpu.max() / work.min(), 9)
    load, speed = np.broadcast_arrays(LOADS, np.concatenate([SPEEDS, speeds])[:, None])
    try:
        with jax.enable_x64(False):
            traced = jax.make_jaxpr(lambda x, y: model.marginal_s(x, y))(
                *[np.ones((2, 3), "f")] * 2
            )
        wide, narrow = (_values(model.busy_s, load, speed, bits) for bits in (True, False))
        slopes = _values(model.marginal_s, load, speed, True)
        slower = _where_slower(model, speeds)
    except Exception as error:
        raise InputError(
            f"{name}.busy_s must work on whole arrays in jax.numpy, with jnp.where in place of if, "
            f"and with plain numbers. {first_line(error)}"
        ) from error
    fixed, busy_s = np.split(wide, [len(SPEEDS)])
    _check_values(name, busy_s, narrow[len(SPEEDS) :], speeds)
    _check_slopes(name, busy_s, slopes[len(SPEEDS) :], speeds)
    marks = np.nan_to_num(busy_s[:, MARKED]).ravel().tolist()
    description = {"name": name, "numbers": numbers_of(model), "busy_s": marks}
    parts = (str(traced).encode(), *(np.asarray(x).tobytes() for x in (fixed, *traced.consts)))
    program = hashlib.sha256(b"".join(parts)).hexdigest()
    return Checked(model, type(model), json.dumps(description), program, slower)


def _values(method: Any, load: np.ndarray, speed: np.ndarray, wide: bool) -> np.ndarray:
    with jax.enable_x64(wide), jax.ensure_compile_time_eval():
        values = method(jnp.asarray(load, float), jnp.asarray(speed, float))
        return np.array(values, float).reshape(load.shape)


def _check_values(name: str, busy_s: np.ndarray, narrow: np.ndarray, speeds: np.ndarray) -> None:
    with np.errstate(invalid="ignore", over="ignore"):
        before, here, after = (np.roll(busy_s, shift, 1) for shift in (1, 0, -1))
        share = (LOADS - np.roll(LOADS, 1)) / (np.roll(LOADS, -1) - np.roll(LOADS, 1))
        slack, inner = 1e-7 * np.nan_to_num(abs(busy_s), posinf=0) + 1e-12, LOADS > 0
        faults = {
            "gives NaN": np.isnan(busy_s),
            "is not 0 at no load": ~inner & (abs(busy_s) > 1e-9),
            "is not convex and rising: it falls": inner & (here < before - slack),
            "is not convex": inner
            & (LOADS[-1] > LOADS)
            & (here > (1 - share) * before + share * after + slack),
        }
        near = (narrow >= before * 0.999 - ROUNDING_S) & (narrow <= after * 1.001 + ROUNDING_S)
        faults["overflows or cancels in 32 bits"] = inner & (after < 1e12) & (after >= here) & ~near
    for fault, found in faults.items():
        for column, row in np.argwhere(found.T)[:1]:
            raise InputError(
                f"{name}.busy_s {fault}: it is {busy_s[row, column]:.6g} at a load of "
                f"{LOADS[column]:.4g} and a speed of {speeds[row]:.4g}. It must be convex and rise "
                "from 0; past a replica's capacity, give jnp.inf."
            )


def _check_slopes(name: str, busy_s: np.ndarray, slopes: np.ndarray, speeds: np.ndarray) -> None:
    """Every certificate finds the best load by the slope. A convex one lies between the chords."""
    with np.errstate(invalid="ignore", over="ignore"):
        chords, slope = np.diff(busy_s) / np.diff(LOADS), slopes[:, 1:-1]
        slack = 1e-4 * abs(chords[:, 1:]) + (1e-9 * busy_s[:, 1:-1] + 1e-12) / LOADS[1:-1]
        wrong = (slope < chords[:, :-1] - slack) | (slope > chords[:, 1:] + slack)
    for column, row in np.argwhere((wrong & (busy_s[:, 2:] < 1e12)).T)[:1]:
        raise InputError(
            f"{name}.busy_s has a wrong derivative: JAX gives {slope[row, column]:.6g} at a load "
            f"of {LOADS[column + 1]:.4g} and a speed of {speeds[row]:.4g}, where its values rise "
            f"by {chords[row, column]:.6g} a task. Avoid stop_gradient, and roots of 0."
        )


def _where_slower(model: CostModel, speeds: np.ndarray) -> str:
    """In words, from the network's highest speed down to a sliver of its lowest."""
    speeds = np.geomspace(speeds[0] * LEAST_SHARE, speeds[-1], SPEED_STEPS)
    load, speed = np.broadcast_arrays(LOADS[::4], speeds[:, None])
    busy_s = _values(model.busy_s, load, speed, True)
    rises = busy_s[1:] > busy_s[:-1] * (1 + 1e-7) + 1e-12
    for row, column in np.argwhere(rises)[-1:]:
        return (
            f"at a load of {LOADS[4 * column]:.4g} it is {busy_s[row, column]:.6g} at a speed of "
            f"{speeds[row]:.4g}, and {busy_s[row + 1, column]:.6g} at {speeds[row + 1]:.4g}"
        )
    return ""
