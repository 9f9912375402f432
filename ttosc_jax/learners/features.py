"""What critics and mixers read: an observation in a few numbers for each server."""

import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.observation import Layout
from ttosc_jax.core.q_network import waves


def local_features(layout: Layout, observation: Array) -> Array:
    """[..., rows, M, J] -> [..., M, features] its cell's mean counts, its images and the clock."""
    counts, held, clock = layout.split(observation.astype(jnp.float32))
    parts = [jnp.log(1 + counts.mean(-3))]
    parts += [] if held is None else [held]
    parts += [] if clock is None else [waves(clock[..., 0])]
    return jnp.concatenate(parts, -1)


def all_features(layout: Layout, observation: Array) -> Array:
    """[..., rows, M, J] -> [..., features] those of all servers."""
    each = local_features(layout, observation)
    return each.reshape(*each.shape[:-2], -1)
