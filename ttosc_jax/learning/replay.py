"""The replay buffer: a ring of frames on the device, one column for each environment.

A frame is stored once, in the smallest type that holds its counts: the row before a transition is
its observation. All environments move in lockstep, so one frame counter places every row.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.env.episode import Env
from ttosc_jax.learning.interface import Job, Played
from ttosc_jax.learning.state import AXIS, Learning, Sizes, TrainState
from ttosc_jax.solvers.axes import either, repeated


class Replay(NamedTuple):
    demand: Any  # [rows, E, M, K, J]
    deployment: Any  # [rows, E, M, J]
    feedback: Any  # [rows, E, M, F] what the algorithm learns from


class Batch(NamedTuple):
    """Each agent's own sample of B observations, each with the G transitions that it led to."""

    observation: Array  # [M, K, B, J]
    deployment: Array  # [M, B, G, J]
    feedback: Array  # [M, B, G, F]
    next_observation: Array  # [M, K, B, J]


def ring_rows(depth: int, frames: int) -> int:
    """Rows that keep `depth` transitions: an episode's first frame takes a row but is none."""
    return depth + -(-depth // (frames - 1)) + 1


def observation_type(env: Env) -> np.dtype:
    """The smallest that holds every entry."""
    largest = env.demand.largest_count
    return np.dtype(np.float32) if env.clock or math.isinf(largest) else np.min_scalar_type(largest)


def empty(job: Job, deployment: Any, feedback: int) -> Replay:
    """With deployments of that type, and so many entries of feedback for each agent."""
    (rows, cells, services), sizes = job.env.observation_shape, job.sizes
    ring = (ring_rows(sizes.depth, job.env.frames), sizes.num_envs, cells)
    return Replay(
        np.zeros((*ring, rows, services), observation_type(job.env)),
        np.zeros((*ring, services), deployment),
        np.zeros((*ring, feedback), np.float32),
    )


def stored(state: TrainState, played: Played, deployment: Array, feedback: Array) -> TrainState:
    """With the frame just `played` in its `Replay`."""
    demand = played.next_observation.swapaxes(1, 2)
    return state.replace(memory=store(state.memory, played.number, demand, deployment, feedback))


def after_updates(
    job: Job, state: TrainState, played: Played, loss: Callable[[Learning, Array], Any]
) -> tuple[TrainState, Array]:
    """A frame's Adam steps, once the replay holds a batch, and the last loss.

    `loss(learning, key)` draws a batch, and gives its loss as a function of the weights.
    """
    sizes, rates = job.sizes, job.rates

    def update(i: Array, carry: tuple[Learning, Array]) -> tuple[Learning, Array]:
        key = jax.random.fold_in(job.episode_key, played.frame * sizes.updates_per_frame + i)
        value, gradient = jax.value_and_grad(loss(carry[0], key))(carry[0].params)
        params, target, adam = carry[0].descend(gradient, rates.learning_rate)
        if sizes.bootstraps:
            target = either(adam.count % rates.target_period == 0, params, target)
        return Learning(params, target, adam), value

    ready = transitions(played.number + 1, job.env.frames) >= -(-sizes.batch_size // sizes.num_envs)
    count, start = sizes.updates_per_frame, (state.learning, jnp.zeros(()))
    learning, value = repeated(count * ready, count, update, start)
    return state._replace(learning=learning), value


def local_draws(sizes: Sizes, key: Array, shape: tuple[int, ...]) -> Array:
    """This device's part of a whole batch's uniform draws, which are on the last axis."""
    local = sizes.batch_size // sizes.devices
    draws = jax.random.uniform(key, (*shape, sizes.batch_size))
    return lax.dynamic_slice_in_dim(draws, lax.axis_index(AXIS) * local, local, len(shape))


def agents_batch(job: Job, replay: Replay, played: Array, key: Array) -> Batch:
    sizes = job.sizes
    draws = local_draws(sizes, key, (2, replay.demand.shape[2]))
    return sample(replay, played, job.env.frames, sizes.depth, draws, sizes.sampled_together)


def transitions(played: Array, frames: int) -> Array:
    """How many transitions each environment has made in `played` frames."""
    return played - (played + frames - 1) // frames


def store(ring: Any, frame: Array, *new: Array) -> Any:
    """Write the frame of that number, with an array for each of the ring's."""
    row = frame % len(ring[0])
    return type(ring)(*(a.at[row].set(b.astype(a.dtype)) for a, b in zip(ring, new, strict=True)))


def sample(
    replay: Replay, played: Array, frames: int, depth: int, draws: Array, group: int = 1
) -> Batch:
    """A batch from the newest `depth` transitions, given uniform `draws` [2, M, B].

    Sample i comes from the i-th of B equal ranges of environments. Every transition is as likely
    as any other, and the batch is the same however the environments are split among devices.
    It brings the transitions of its `group` of environments, which saw the same demand.
    """
    rows, envs, agents = replay.demand.shape[:3]
    batch = draws.shape[-1]
    frame = recent_frame(played, frames, depth, draws[0])
    env = jnp.minimum(((jnp.arange(batch)[None] + draws[1]) * (envs / batch)).astype(int), envs - 1)
    agent = jnp.arange(agents)[:, None]
    now, before = (frame % rows, env, agent), ((frame - 1) % rows, env, agent)
    chosen, members = _group_of(replay[1:], env, group)
    deployment, feedback = (x[now[0][..., None], members, agent[..., None]] for x in chosen)
    seen, next_seen = (replay.demand[at].swapaxes(1, 2) for at in (before, now))
    return Batch(seen, deployment, feedback, next_seen)


def recent_frame(played: Array, frames: int, depth: int, draw: Array) -> Array:
    """The number of one of the newest `depth` frames that are transitions."""
    made = transitions(played, frames)
    number = made - 1 - below(draw, jnp.minimum(made, depth))
    return number + number // (frames - 1) + 1


def whole_groups(ring: Any, rows: Array, draws: Array, group: int) -> Any:
    """[B, G, ...] these `rows` [B] of a group each, picked by `draws` [B] as in `sample`."""
    envs = jax.tree.leaves(ring)[0].shape[1]
    env = below((jnp.arange(len(draws)) + draws) / len(draws), envs)
    ring, members = _group_of(ring, env, group)
    return jax.tree.map(lambda x: x[rows[:, None], members], ring)


def _group_of(ring: Any, env: Array, group: int) -> tuple[Any, Array]:
    """A ring that holds the whole group of each `env` [...], and their columns in it [..., G]."""
    envs = jax.tree.leaves(ring)[0].shape[1]
    if envs % group:  # a group lies on several devices
        ring = lax.all_gather(ring, AXIS, axis=1, tiled=True)
        env += lax.axis_index(AXIS) * envs
    members = jnp.arange(group).reshape(*[1] * env.ndim, group)
    return ring, (env // group * group)[..., None] + members


def below(draw: Array, limit: Any) -> Array:
    return jnp.minimum((draw * limit).astype(int), limit - 1)
