"""The section of the config for what the paper leaves out. All of it is off by default."""

import math
from dataclasses import dataclass

from ttosc_jax.config.section import Paths, Section, setting


@dataclass(frozen=True)
class Dynamics(Section):
    """Downloads, outages, varying rates and whole tasks."""

    pull_mbps: tuple[float, ...] | None = setting(None, least=1e-6, positive=True)
    """Mbit/s at which servers download a new service. By default that takes no time."""
    lookahead: float = setting(1.0, least=1e-3, most=1e9, positive=True)
    """The frames for which marginal and planner expect a download to pay back."""
    hysteresis: float = setting(0.5, most=1e9)
    """The share by which a service must be more popular than one it replaces (hysteresis)."""
    failure_probability: float = setting(0.0, most=1)
    """The chance in each slot that a running server fails."""
    recovery_probability: float = setting(0.1, most=1, positive=True)
    """The chance in each slot that a failed server recovers."""
    outages: Paths = None
    """A table of outages: site, start and end, as the log's times or in seconds of an episode."""
    rate_spread: float = setting(0.0, most=3)
    """The deviation of the logarithm of link and cloud rates, drawn anew for each frame."""
    whole_tasks: bool = False
    """Also evaluate with each task sent whole to one node, and not split among several."""
    deadline_s: float = setting(5.0, positive=True)
    """With --whole-tasks or queues, the delay beyond which a task is late."""

    def __post_init__(self) -> None:
        if (rates := self.pull_mbps) is not None:
            # JSON has no infinity, and this rate is as good.
            rates = rates if isinstance(rates, list | tuple) else (rates,)
            object.__setattr__(self, "pull_mbps", [1e30 if r == math.inf else r for r in rates])
        super().__post_init__()
