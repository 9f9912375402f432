"""The sections of the config that name users' files, and say how to read them."""

import re
from dataclasses import dataclass
from typing import Literal

from ttosc_jax.config.section import Paths, Section, setting
from ttosc_jax.core.errors import InputError, check_choice

# What each unit of size is worth.
GIGABYTES = {"b": 1e-9, "bytes": 1e-9, "kb": 1e-6, "mb": 1e-3, "gb": 1.0, "tb": 1e3} | {
    f"{letter}ib": 1024**power / 1e9 for power, letter in enumerate("kmgt", 1)
}
DURATIONS_S = {"ms": 1e-3, "s": 1, "m": 60, "h": 3600, "d": 86400, "w": 7 * 86400, "y": 365 * 86400}
DURATION = re.compile(r"([0-9]{1,12}(?:\.[0-9]+)?)(ms|[smhdwy])")


def duration_s(text: str) -> float:
    """The seconds of a duration as Prometheus writes it, such as 1h30m."""
    seconds = sum(float(number) * DURATIONS_S[unit] for number, unit in DURATION.findall(text))
    if DURATION.sub("", text) or not seconds:
        raise InputError(f"{text!r} is no duration such as 90s, 1h30m or 7d.")
    return seconds


@dataclass(frozen=True)
class Log(Section):
    """Demand from a request log, in place of the synthetic process."""

    trace: Paths = None
    """Files or globs: tables or servers' access logs, also compressed or in archives."""
    time_column: str = "time"
    """The column with a request's time: a name, a number from 1, or dotted keys."""
    cell_column: str = "cell"
    """The column with the cell, or site, at which a request arrived."""
    service_column: str = "service"
    """The column with the service that a request asked for."""
    time_format: str | None = None
    """A strptime format, for times that are not recognised or are ambiguous."""
    slot_seconds: float = setting(60.0, least=1e-3, positive=True)
    """The length of a slot, which is the time between two routing decisions."""
    train_share: float = setting(0.7, least=0.01, most=0.99)
    """The earlier share of the log that trains; the rest evaluates."""
    count_column: str = "count"
    """The column with the requests that a row stands for, if any. '' counts each row once."""
    latitude_column: str = "latitude"
    """With the longitude and --sites, in place of a cell: the nearest site takes the request."""
    longitude_column: str = "longitude"
    """The column with the longitude of a request."""
    validation_share: float = setting(0.25, least=0.01, most=0.99)
    """With --split validation, the last share of that earlier part is scored and does not train."""
    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    """The unit of times that are numbers, if neither their size nor the column's name shows it."""
    cell_from_file: bool = False
    """Take the cell from each file's name, without its endings."""
    prometheus: str | None = None
    """The URL of a Prometheus server, in place of a log. Give --query and --since too."""
    query: str | None = None
    """The PromQL query for the requests. Counters themselves give the most exact counts."""
    since: str = "1d"
    """How far back Prometheus is asked, as in 7d."""
    query_gives: Literal["counter", "rate", "count"] | None = None
    """What a series holds, live or in a file: counters, requests a second, or those of a step."""
    day_seconds: float = setting(86_400.0, positive=True)
    """With --clock, the time after which a log's clock begins again. It is 0 at midnight UTC."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.time_unit and self.time_format:
            raise InputError("Give time_unit for numbers or time_format for text, not both.")
        if self.cell_from_file and self.cell_column != Log.cell_column:
            raise InputError("Give cell_from_file or cell_column, not both.")
        duration_s(self.since)
        if (self.prometheus is None) != (not self.query):
            raise InputError("prometheus and query go together.")
        if self.prometheus is None:
            return
        # The URL is not repeated, since it may hold a password.
        if not re.fullmatch(r"https?://[^@?#\s/][^@?#\s]*", self.prometheus):
            raise InputError(
                "prometheus must be a URL such as http://HOST:9090, without a password or a query. "
                "Secrets go in the variables PROMETHEUS_TOKEN or PROMETHEUS_PASSWORD."
            )
        if self.trace or self.cell_from_file or self.time_format:
            raise InputError("trace, cell_from_file and time_format are for files, not prometheus.")
        if abs(self.slot_seconds * 1000 - round(self.slot_seconds * 1000)) > 1e-6:
            raise InputError("With prometheus, slot_seconds must be whole milliseconds.")

    @property
    def is_given(self) -> bool:
        return bool(self.trace or self.prometheus)

    @property
    def label(self) -> str:
        """For messages."""
        if isinstance(self.trace, tuple):
            return f"the log ({self.trace[0]} and {len(self.trace) - 1} more)"
        return str(self.trace or self.prometheus)


@dataclass(frozen=True)
class Files(Section):
    """Tables that describe your network. What they leave out comes from the scenario."""

    sites: Paths = None
    """A table of sites: name, coordinates, and any of CPU, storage and cloud rate."""
    services: Paths = None
    """A table of services: name, size, and any of task size, cycles and weight."""
    links: Paths = None
    """A table of links: from, to and rate. Without it, links follow from distance."""
    link_km: float = setting(50.0, positive=True)
    """The distance at which a link has fallen to the lowest --link-mbps. Beyond it is none."""
    columns: tuple[str, ...] = ()
    """Unusual headers of these tables, as in site=Standort size_mib=Umfang."""
    size_unit: str | None = None
    """The unit of sizes and storage that state none, such as MiB or GB."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, for files whose numbers leave it open."""
    latency_ms_per_km: float | None = setting(None, most=10, positive=True)
    """Latency from the sites' distance, plus the lowest --latency-ms. Fibre, both ways: 0.01."""
    topology: str | None = None
    """A graph of sites and links: GraphML, GML or node-link JSON. Tasks cross several hops."""
    multi_hop: bool = False
    """Let tasks cross several of the --links, also through routers that are no sites."""
    no_rules: bool = False
    """Ignore the tables' rules: memory, numbers of replicas, and pinned and forbidden sites."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.links and not self.sites:
            raise InputError("links needs sites, whose names it refers to.")
        if self.topology is not None and (self.links or not self.topology):
            raise InputError("topology must name a file, and then takes the place of links.")
        if self.multi_hop and not (self.links or self.topology):
            raise InputError("multi_hop needs links.")
        if self.latency_ms_per_km and not (self.sites or self.topology):
            raise InputError("latency_ms_per_km needs sites, with their coordinates.")
        for entry in self.columns:
            if not all(entry.partition("=")):
                raise InputError(f"columns must list entries like 'site=Standort', got {entry!r}.")
        if self.size_unit is not None:
            check_choice("size_unit", self.size_unit.casefold(), GIGABYTES)

    @property
    def name_a_network(self) -> bool:
        return bool(self.sites or self.services or self.topology)

    @property
    def decimal_mark(self) -> str | None:
        return self.decimal and {"point": ".", "comma": ","}[self.decimal]
