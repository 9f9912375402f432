"""The sections of the config that name users' files, and say how to read them."""

from dataclasses import dataclass
from typing import Any, Literal

from ttosc_jax.data.numbers import GIGABYTES
from ttosc_jax.errors import InputError, check_number

# A file, a glob, or several of them.
Paths = tuple[str, ...] | str | None
MARKS = {None: None, "point": ".", "comma": ","}


@dataclass(frozen=True)
class Log:
    """Demand from a request log, in place of the synthetic process."""

    trace: Paths = None
    """Files or globs: CSV, TSV, JSON Lines, Parquet or xlsx, gzipped or not."""
    time_column: str = "time"
    """The column with the time of a request. Usual names are found without this."""
    cell_column: str = "cell"
    """The column with the name of its cell."""
    service_column: str = "service"
    """The column with the name of its service."""
    time_format: str | None = None
    """A strptime format, for times that are not recognised or are ambiguous."""
    slot_seconds: float = 60.0
    """The length of a slot."""
    train_share: float = 0.7
    """The earlier share of the log that trains; the rest evaluates."""
    count_column: str = "count"
    """The column with the requests that a row stands for, if any. '' counts each row once."""
    latitude_column: str = "latitude"
    """With the longitude and --sites, in place of a cell: the nearest site takes the request."""
    longitude_column: str = "longitude"
    """The column with the longitude of a request."""

    def __post_init__(self) -> None:
        check_paths(self, "trace")
        for name, value in vars(self).items():
            is_text = name.endswith("column") or (name == "time_format" and value is not None)
            if is_text and not isinstance(value, str):
                raise InputError(f"{name} must be text, got {value!r}.")
        check_number("slot_seconds", self.slot_seconds, least=1e-3, positive=True)
        check_number("train_share", self.train_share, least=0.01, most=0.99)

    @property
    def label(self) -> str:
        """For messages."""
        if isinstance(self.trace, tuple):
            return f"the log ({self.trace[0]} and {len(self.trace) - 1} more)"
        return str(self.trace)


@dataclass(frozen=True)
class Files:
    """Your own network. What its tables leave out comes from the scenario."""

    sites: Paths = None
    """A table of sites: name, coordinates, and any of CPU, storage and cloud rate."""
    services: Paths = None
    """A table of services: name, size, and any of task size, cycles and weight."""
    links: Paths = None
    """A table of links: from, to and rate. Without it, links follow from distance."""
    link_km: float = 50.0
    """The distance at which a link has fallen to the lowest --link-mbps. Beyond it is none."""
    columns: tuple[str, ...] = ()
    """Unusual headers of these tables, as in site=Standort size_mib=Umfang."""
    size_unit: str | None = None
    """The unit of sizes and storage that state none, such as MiB or GB."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark, for files whose numbers leave it open."""

    def __post_init__(self) -> None:
        for name in ("sites", "services", "links"):
            check_paths(self, name)
        if self.links and not self.sites:
            raise InputError("links needs sites, whose names it refers to.")
        check_number("link_km", self.link_km, positive=True)
        if not isinstance(self.columns, list | tuple) or not all(
            isinstance(entry, str) and all(entry.partition("=")) for entry in self.columns
        ):
            raise InputError(
                f"columns must list entries like 'site=Standort', got {self.columns!r}."
            )
        object.__setattr__(self, "columns", tuple(self.columns))
        if self.size_unit is not None and str(self.size_unit).casefold() not in GIGABYTES:
            raise InputError(
                f"Unknown size_unit {self.size_unit!r}. Choose from: {', '.join(GIGABYTES)}."
            )
        if self.decimal not in tuple(MARKS):
            raise InputError(f"decimal must be point or comma, got {self.decimal!r}.")

    @property
    def decimal_mark(self) -> str | None:
        return MARKS[self.decimal]


def check_paths(section: Any, name: str) -> None:
    """One path is kept as text, and several as a tuple."""
    value = getattr(section, name)
    paths = tuple(value) if isinstance(value, list | tuple) else (value,)
    if value is not None and not (paths and all(isinstance(p, str) and p for p in paths)):
        raise InputError(
            f"{name} must be text that names a file, or a list of such, got {value!r}."
        )
    object.__setattr__(section, name, paths[0] if len(paths) == 1 else paths)
