"""A ring of frames on the device, one column for each environment.

A frame is stored once, in the smallest type that holds its counts: the row before a transition is
its observation. All environments move in lockstep, so one frame counter places every row.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Replay(NamedTuple):
    demand: Array  # [rows, E, M, K, J]
    deployment: Array  # [rows, E, M, J]
    feedback: Array  # [rows, E, M, F] what the algorithm learns from


class Batch(NamedTuple):
    """Each agent's own sample of B transitions."""

    observation: Array  # [M, K, B, J]
    deployment: Array  # [M, B, J]
    feedback: Array  # [M, B, F]
    next_observation: Array  # [M, K, B, J]


def ring_rows(depth: int, frames: int) -> int:
    """Rows that keep `depth` transitions: an episode's first frame takes a row but is none."""
    return depth + -(-depth // (frames - 1)) + 1


def count_type(largest_count: int) -> np.dtype:
    return np.min_scalar_type(largest_count)


def transitions(played: Array, frames: int) -> Array:
    """How many transitions each environment has made in `played` frames."""
    return played - (played + frames - 1) // frames


def store(
    replay: Replay, frame: Array, demand: Array, deployment: Array, feedback: Array
) -> Replay:
    """Write the frame of that number; `demand` is [E, K, M, J]."""
    row, new = frame % len(replay.demand), (demand.swapaxes(1, 2), deployment, feedback)
    return Replay(*(a.at[row].set(b.astype(a.dtype)) for a, b in zip(replay, new, strict=True)))


def sample(replay: Replay, played: Array, frames: int, depth: int, draws: Array) -> Batch:
    """A batch from the newest `depth` transitions, given uniform `draws` [2, M, B].

    Sample i comes from the i-th of B equal ranges of environments. Every transition is as likely
    as any other, and the batch is the same however the environments are split among devices.
    """
    rows, envs, agents = replay.demand.shape[:3]
    batch = draws.shape[-1]
    made = transitions(played, frames)
    number = made - 1 - _below(draws[0], jnp.minimum(made, depth))
    frame = number + number // (frames - 1) + 1
    env = jnp.minimum(((jnp.arange(batch)[None] + draws[1]) * (envs / batch)).astype(int), envs - 1)
    agent = jnp.arange(agents)[:, None]
    now, before = (frame % rows, env, agent), ((frame - 1) % rows, env, agent)
    return Batch(
        replay.demand[before].swapaxes(1, 2),
        replay.deployment[now],
        replay.feedback[now],
        replay.demand[now].swapaxes(1, 2),
    )


def _below(draw: Array, limit: Array) -> Array:
    return jnp.minimum((draw * limit).astype(int), limit - 1)
