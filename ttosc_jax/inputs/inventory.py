"""What the user's tables say about the network, and what they leave to the config."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from ttosc_jax.config.inputs import Files, Log
from ttosc_jax.config.scenario import Scenario
from ttosc_jax.core.errors import some
from ttosc_jax.inputs.trace import Trace, read_trace


@dataclasses.dataclass(frozen=True)
class Inventory:
    """Names are empty where no table gave them."""

    cells: tuple[str, ...] = ()
    services: tuple[str, ...] = ()
    coordinates: np.ndarray | None = None  # [M, 2]
    weights: np.ndarray | None = None  # [J] how popular each service is, for synthetic demand
    outages: np.ndarray | None = None  # rows of site, start and end in seconds
    given: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # NaN where left out
    assumed: tuple[str, ...] = ()
    files: tuple[dict[str, Any], ...] = ()
    tariff: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # watts and prices
    links: np.ndarray | None = None  # [L, 2] the real ones; a node from M on is a router
    routers: np.ndarray | None = None  # [R, 2] their coordinates
    rules: dict[str, Any] = dataclasses.field(default_factory=dict)  # the fields of `Rules`
    p95_ms: np.ndarray | None = None  # [J] targets, NaN where there is none
    hops: np.ndarray | None = None  # [L, 4] where ways take several links: from, to, Mbit/s and ms
    cloud_capacity: float | None = None  # requests a second
    # How a proxy tells the services apart: each one's `hosts` and `paths`, and whether they go
    # `by_path`, as a log's did.
    matches: dict[str, Any] = dataclasses.field(default_factory=dict)
    unused: tuple[str, ...] = ()  # columns, in words

    def read_log(
        self, log: Log, scenario: Scenario, files: Files, whose: str = "the listed"
    ) -> Trace:
        known = (self.cells, self.services, self.coordinates)
        return read_trace(log, scenario, files.decimal_mark, *known, whose)

    def warn_of_mismatch(self, trace: Trace, log: str) -> None:
        """For a user's `Network`, which a log can only fill by name or by traffic."""
        for kind, others in (("cells", (0, 2)), ("services", (0, 1))):
            names, tasks = getattr(trace, kind), trace.counts.sum(others)
            if not getattr(self, kind) and len(names) > 1:
                warnings.warn(
                    f"The network has no names for its {kind}, so they get those of {log} with the "
                    f"busiest first: {some(names, 50)}. To match by name, give it {kind}=[...].",
                    stacklevel=1,
                )
            elif idle := [name for name, count in zip(names, tasks, strict=True) if not count]:
                warnings.warn(
                    f"{log} has no request for these {kind}: {some(idle, 50)}.", stacklevel=1
                )
