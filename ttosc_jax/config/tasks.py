"""Named tasks. A name's network and demand never change: another problem gets another name."""

from typing import Any

from ttosc_jax.config.whole import Config
from ttosc_jax.core.errors import check_choice

TASKS: dict[str, dict[str, Any]] = {
    "paper-v1": {},
    # Four phases a day, each with its own tastes in each cell, and images that take time.
    "daily-v1": {
        "day_frames": 12,
        "day_phases": 4,
        "shared": 0,
        "persistence": 1,
        "slot_seconds": 6,
        "pull_mbps": 100,
        "clock": True,
        "discount": 0.7,
    },
    # A server is down a sixth of the time, for a frame on average.
    "outages-v1": {"failure_probability": 0.02, "recovery_probability": 0.1},
    # Users commute, and keep the tastes of their home. Links are slow, so the place matters.
    "movement-v1": {"mobility": 0.3, "shared": 0, "link_mbps": (20, 60), "clock": True},
    # Every value that the paper states, with larger and lighter services, so that storage binds.
    # They and the budgets of `reproduce` were chosen on networks below 200.
    "storage-v1": {
        "service_gb": (0.5, 0.6, 0.7, 0.8, 0.9),
        "task_gcycles": (0.3, 0.6, 0.9, 1.2, 1.5),
        "scenario_seed": 200,
    },
    # Fifty servers have to divide a hundred services.
    "large-v1": {"num_cells": 50, "num_services": 100, "slots_per_frame": 2},
}
# The default scoreboard. On the large task, a learner trains for far longer than on all the others.
SCORED_TASKS = ("paper-v1", "daily-v1", "outages-v1", "movement-v1")
ON_THE_BOARD: tuple[str, ...] = ("popularity", "static", "last_frame", "pretrained", "planner")
ON_THE_BOARD += ("generalist", "generalist_own_cell")
ON_THE_BOARD += ("ttosc", "marginal", "ippo", "mappo", "vdn", "qmix")


def task_config(name: str) -> Config:
    """Return the `Config` of a named task: a fixed network and demand on which results compare.

    `name` is `"paper-v1"` (the default config), `"daily-v1"`, `"outages-v1"`, `"movement-v1"`,
    `"storage-v1"` or `"large-v1"`.
    """
    check_choice("task", name, TASKS)
    return Config().replace(**TASKS[name])
