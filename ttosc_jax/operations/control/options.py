"""How a controller is asked to work."""

import dataclasses

from ttosc_jax.config.whole import Config
from ttosc_jax.runs.run import Run

DRAIN_S = 60


@dataclasses.dataclass(frozen=True)
class Options:
    config: Config
    policy: str  # its name, or that of the run's algorithm
    run: Run | None
    today: list[str] | None
    time_limit: float | None  # for a frame's search
    max_changes: int
    drain_seconds: float | None  # by default until it is idle, and at most DRAIN_S
    frames: int | None
    scale: float = 1  # on all demand
    cloud_capacity: float | None = None
    keep_replicas: int = 2
