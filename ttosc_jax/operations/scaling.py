"""Multiplies the demand of a log or of a synthetic scenario."""

import dataclasses

import numpy as np

from ttosc_jax.core.errors import InputError
from ttosc_jax.scenarios.world import World, build_world


def scaled(world: World, scale: float) -> World:
    """Counts stay whole. What rounding takes from one slot goes to the next."""
    if scale == 1:
        return world
    if world.user.demand:
        raise InputError("scale does not apply to your own demand. Let the function give more.")
    if world.log is None:
        return world.changed(users=[max(1, round(scale * x)) for x in world.config.scenario.users])
    trace = world.log.trace
    upto = np.floor(scale * trace.counts.cumsum(0, dtype=float) + 0.5)
    counts = np.diff(upto, axis=0, prepend=0)
    if not 0 < counts.max() < 2**31:
        raise InputError(f"scale {scale:g} leaves the log no request, or too many to count.")
    trace = dataclasses.replace(trace, counts=counts.astype(np.int32))
    given = (world.config, world.network, world.user_model, trace, world.inventory)
    return build_world(*given, world.log.seen, world.user)
