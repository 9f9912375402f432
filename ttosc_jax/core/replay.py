"""The replay buffer: a ring of frames on the device, one column for each environment.

A frame is stored once, in the smallest type that holds its counts: the row before a transition is
its observation. All environments move in lockstep, so one frame counter places every row.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.core.env import Env
from ttosc_jax.core.learner import Job, Played, transitions
from ttosc_jax.core.state import AXIS, Sizes


class Batch(NamedTuple):
    """Transitions from a replay. The method that draws them says which shapes they have."""

    observation: Array
    deployment: Array
    feedback: Array
    next_observation: Array
    envs: Array  # [B] from which each comes, for `job.at`


class Replay(NamedTuple):
    """The newest `replay_size` transitions, as a learner's `memory`."""

    demand: Any  # [rows, E, M, K, J]
    deployment: Any  # [rows, E, M, J]
    feedback: Any  # [rows, E, M, F] what the algorithm learns from

    @classmethod
    def empty(cls, job: Job, deployment: Any = bool, feedback: int = 1) -> "Replay":
        """Make one for a `deployment` of that type, and so many numbers of `feedback` an agent."""
        (rows, cells, services), sizes = job.env.observation_shape, job.sizes
        ring = (ring_rows(sizes.depth, job.env.frames), sizes.num_envs, cells)
        return cls(
            np.zeros((*ring, rows, services), observation_type(job.env)),
            np.zeros((*ring, services), deployment),
            np.zeros((*ring, feedback), np.float32),
        )

    def add(self, played: Played, deployment: Array, feedback: Array) -> "Replay":
        """Store the frame just `played`. `feedback` is `[E]`, `[E, M]` or `[E, M, F]`."""
        feedback = jnp.expand_dims(feedback, range(feedback.ndim, 3))
        demand = played.next_observation.swapaxes(1, 2)
        return store(self, played.number, demand, deployment, feedback)

    def sample(self, job: Job, played: Played, key: Array) -> Batch:
        """Draw B whole groups of G environments, where G is 1 for a learner without groups.

        Observations are `[B, G, rows, M, J]`, deployments `[B, G, M, J]`, feedback `[B, G, M, F]`.
        """
        sizes, draws = job.sizes, local_draws(job.sizes, key, (2,))
        frame = _recent_frame(played.number + 1, job.env.frames, job.kept(played), draws[0])
        envs = spread(draws[1], self.demand.shape[1])
        before, now = (
            whole_groups(self, number % len(self.demand), envs, sizes.group)
            for number in (frame - 1, frame)
        )
        seen, next_seen = (x.demand.swapaxes(2, 3) for x in (before, now))
        return Batch(seen, now.deployment, now.feedback, next_seen, envs)

    def sample_by_agent(self, job: Job, played: Played, key: Array) -> Batch:
        """Draw B observations for each agent, as the paper does, for `job.agents.by_agent`.

        Observations are `[M, rows, B, J]`. Each brings the G transitions that are
        `sampled_together`: deployments are `[M, B, G, J]`, and feedback `[M, B, G, F]`.
        """
        sizes, draws = job.sizes, local_draws(job.sizes, key, (2, self.demand.shape[2]))
        if job.env.variants:  # an entry of the batch has one network for all agents
            draws = jnp.broadcast_to(draws[:, :1], draws.shape)
        newest = (played.number + 1, job.env.frames, job.kept(played))
        return by_agent(self, *newest, draws, sizes.sampled_together)


def ring_rows(depth: int, frames: int) -> int:
    """Rows that keep `depth` transitions: an episode's first frame takes a row but is none."""
    return depth + -(-depth // (frames - 1)) + 1


def observation_type(env: Env) -> np.dtype:
    """The smallest that holds every entry."""
    largest = env.demand.largest_count
    return np.dtype(np.float32) if env.clock or math.isinf(largest) else np.min_scalar_type(largest)


def local_draws(sizes: Sizes, key: Array, shape: tuple[int, ...]) -> Array:
    """This device's part of a whole batch's uniform draws, which are on the last axis."""
    local = sizes.batch_size // sizes.devices
    draws = jax.random.uniform(key, (*shape, sizes.batch_size))
    return lax.dynamic_slice_in_dim(draws, sizes.device() * local, local, len(shape))


def store(ring: Any, frame: Array, *new: Array) -> Any:
    """Write the frame of that number, with an array for each of the ring's."""
    row = frame % len(ring[0])
    return type(ring)(*(a.at[row].set(b.astype(a.dtype)) for a, b in zip(ring, new, strict=True)))


def by_agent(
    replay: Replay, played: Array, frames: int, depth: Any, draws: Array, group: int = 1
) -> Batch:
    """A batch from the newest `depth` transitions, given uniform `draws` [2, M, B].

    Sample i comes from the i-th of B equal ranges of environments. Every transition is as likely
    as any other, and the batch is the same however the environments are split among devices.
    """
    rows, envs, agents = replay.demand.shape[:3]
    batch = draws.shape[-1]
    frame = _recent_frame(played, frames, depth, draws[0])
    env = jnp.minimum(((jnp.arange(batch)[None] + draws[1]) * (envs / batch)).astype(int), envs - 1)
    agent = jnp.arange(agents)[:, None]
    now, before = (frame % rows, env, agent), ((frame - 1) % rows, env, agent)
    chosen, members = _group_of(replay[1:], env, group)
    deployment, feedback = (x[now[0][..., None], members, agent[..., None]] for x in chosen)
    seen, next_seen = (replay.demand[at].swapaxes(1, 2) for at in (before, now))
    return Batch(seen, deployment, feedback, next_seen, env[0])


def _recent_frame(played: Array, frames: int, depth: Any, draw: Array) -> Array:
    """The number of one of the newest `depth` frames that are transitions."""
    made = transitions(played, frames)
    number = made - 1 - below(draw, jnp.minimum(made, depth))
    return number + number // (frames - 1) + 1


def spread(draws: Array, envs: int) -> Array:
    """[B] an environment from each of B equal ranges of them, as in `by_agent`."""
    return below((jnp.arange(len(draws)) + draws) / len(draws), envs)


def whole_groups(ring: Any, rows: Array, envs: Array, group: int) -> Any:
    """[B, G, ...] these `rows` [B] of the groups of these `envs` [B]."""
    ring, members = _group_of(ring, envs, group)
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
