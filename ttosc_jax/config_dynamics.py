"""The section of the config for what the paper leaves out. All of it is off by default."""

import math
from dataclasses import dataclass

from ttosc_jax.config_inputs import Paths, check_paths
from ttosc_jax.errors import InputError, check_number


@dataclass(frozen=True)
class Dynamics:
    """Downloads, outages, varying rates and whole tasks."""

    pull_mbps: tuple[float, ...] | None = None
    """Rates at which servers download a new service, in slots of --slot-seconds."""
    lookahead: float = 1.0
    """The frames for which marginal and planner expect a download to pay back."""
    hysteresis: float = 0.5
    """The share by which a newcomer must be more popular than a held service (hysteresis)."""
    failure_probability: float = 0.0
    """The chance in each slot that a running server fails."""
    recovery_probability: float = 0.1
    """The chance in each slot that a failed server recovers."""
    outages: Paths = None
    """A table of outages: site, start and end, as the log's times or in seconds of an episode."""
    rate_spread: float = 0.0
    """The deviation of the logarithm of link and cloud rates, drawn anew for each frame."""
    whole_tasks: bool = False
    """Also evaluate by sending each task to one node, and measuring its own delay."""
    deadline_s: float = 5.0
    """With --whole-tasks, the delay beyond which a task is late."""

    def __post_init__(self) -> None:
        if (rates := self.pull_mbps) is not None:
            rates = tuple(rates) if isinstance(rates, list | tuple) else (rates,)
            if not rates:
                raise InputError("pull_mbps must list at least one number.")
            # JSON has no infinity, and this rate is as good.
            rates = tuple(1e30 if rate == math.inf else rate for rate in rates)
            for rate in rates:
                check_number("pull_mbps", rate, 1e-6, positive=True)
            object.__setattr__(self, "pull_mbps", rates)
        check_number("lookahead", self.lookahead, 1e-3, 1e9, positive=True)
        check_number("hysteresis", self.hysteresis, most=1e9)
        check_number("failure_probability", self.failure_probability, most=1)
        check_number("recovery_probability", self.recovery_probability, most=1, positive=True)
        check_paths(self, "outages")
        check_number("rate_spread", self.rate_spread, most=3)
        check_number("deadline_s", self.deadline_s, positive=True)
        if not isinstance(self.whole_tasks, bool):
            raise InputError(f"whole_tasks must be true or false, got {self.whole_tasks!r}.")

    @property
    def changes_the_model(self) -> bool:
        return bool(self.pull_mbps or self.failure_probability or self.outages or self.rate_spread)
