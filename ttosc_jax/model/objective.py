"""Equations (7) to (9): from the delays of tasks to the mean of a frame. Demand is [..., M, J]."""

from typing import Any

import jax.numpy as jnp
from jax import Array


def mean_over_tasks(delay_s: Array, demand: Array) -> Array:
    """Equations (7) and (8), whose weights multiply to each task's share. 0 without tasks."""
    return per_task((delay_s * demand).sum((-1, -2)), demand.sum((-1, -2)))


def slot_weights(demand: Any) -> Array:
    """[..., K] what one task-second of each slot adds to the frame's mean delay, as in (9)."""
    tasks = demand.sum((-1, -2))
    return per_task(jnp.ones_like(tasks), tasks * (tasks > 0).sum(-1, keepdims=True))


def frame_delay_s(delay_s: Array, demand: Array) -> Array:
    """[..., K] -> [...] the mean of slot delays, leaving out slots without tasks."""
    return per_task(delay_s.sum(-1), (demand.sum((-1, -2)) > 0).sum(-1))


def per_task(total: Array, tasks: Array) -> Array:
    """`total / tasks`, and 0 where there are none."""
    return jnp.where(tasks > 0, total / jnp.where(tasks > 0, tasks, 1), 0)
