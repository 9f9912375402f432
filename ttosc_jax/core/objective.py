"""Equations (7) to (9): from the delays of tasks to the mean of a frame.

Demand is [..., M, J]. NumPy arrays stay in NumPy, where a new shape compiles nothing.
"""

from typing import Any


def mean_over_tasks(delay_s: Any, demand: Any) -> Any:
    """Equations (7) and (8), whose weights multiply to each task's share. 0 without tasks."""
    return per_task((delay_s * demand).sum((-1, -2)), demand.sum((-1, -2)))


def slot_weights(demand: Any) -> Any:
    """[..., K] what one task-second of each slot adds to the frame's mean delay, as in (9)."""
    tasks = demand.sum((-1, -2))
    return per_task(1.0, tasks * (tasks > 0).sum(-1, keepdims=True, dtype=tasks.dtype))


def task_weights(demand: Any) -> Any:
    """[..., K, J] `slot_weights`, which a forecast may set for each service."""
    return slot_weights(demand)[..., None].repeat(demand.shape[-1], -1)


def frame_delay_s(delay_s: Any, demand: Any) -> Any:
    """[..., K] -> [...] the mean of slot delays, leaving out slots without tasks."""
    return per_task(delay_s.sum(-1), (demand.sum((-1, -2)) > 0).sum(-1))


def per_task(total: Any, tasks: Any) -> Any:
    """`total / tasks`, and 0 where there are none."""
    return total / (tasks + (tasks <= 0)) * (tasks > 0)
