"""Stream a log's rows as numbers, and account for every row that cannot be used."""

import collections
import dataclasses
import functools
import re
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ttosc_jax.config.inputs import Log
from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.containers import expand
from ttosc_jax.inputs.formats.request_lines import SERVICE_GUESS, services_in_field
from ttosc_jax.inputs.geography import arc_km, on_sphere
from ttosc_jax.inputs.logs.columns import LogColumns, holds_paths
from ttosc_jax.inputs.logs.counts import label_columns
from ttosc_jax.inputs.logs.file_cells import Origin, cells_of, origin_of
from ttosc_jax.inputs.names import MISSING
from ttosc_jax.inputs.numbers import decimal_mark, split_requests, split_unit, to_number
from ttosc_jax.inputs.rows import Chunk, Table, clean_name
from ttosc_jax.inputs.series.prometheus import metrics_table
from ttosc_jax.inputs.series.tables import MAX_COUNT, ROW, as_counts
from ttosc_jax.inputs.table import tables
from ttosc_jax.inputs.times import DAY_OR_MONTH_FIRST, Clock, is_day_first, joined

MAX_ROWS = 2_000_000_000
MAX_NAMES = 10_000_000  # distinct cells, or services, before the busiest are chosen
MAX_COUNTER = 1e18
MISFIT, BAD_TIME = "fields do not match the header", "unreadable time"
NO_NAME, BAD_PLACE = "no cell or no service", "coordinates unreadable or out of range"
NO_COUNT, BAD_COUNT = "no count", f"count not a number from 0 to {MAX_COUNT:,}"
# Lines that are listed for each fault in a file.
MOST_LISTED = 100
ONE_SERVICE = "all"
# How a name in the other encoding looks.
GARBLED = {"UTF-8": re.compile("^[^/]*\ufffd"), "Windows-1252": re.compile("^[^/]*Ã[^ -~]")}

REQUEST = np.dtype([("slot", "i8"), ("cell", "i4"), ("service", "i4"), ("count", "f8")])


class Places(NamedTuple):
    names: tuple[str, ...]
    coordinates: np.ndarray  # [M, 2]


class Requests:
    """Iterating gives arrays of REQUEST, whose cells and services index the two name tables."""

    def __init__(
        self,
        log: Log,
        mark: str | None,
        places: Places | None,
        listed: tuple[Sequence[str], Sequence[str]],
        slots: int,
        asked: range | None,
    ) -> None:
        """The `listed` cells and services are never missing values. A frame has so many `slots`."""
        known = places.names if places and not log.cell_from_file else ()
        self.cells: dict[Any, int] = {name: i for i, name in enumerate(known)}
        self.services: dict[str, int] = {}
        self.faults: dict[str, int] = {}  # rows, by reason and first place
        self.files: list[dict[str, Any]] = []  # how each was read
        self.skipped: dict[str, str] = {}  # files, with the cause
        self._log, self._mark, self._missing = log, mark, MISSING.difference(*listed)
        self._frame_s, self._faults = slots * log.slot_seconds, list[_Faults]()
        self._paths = expand(log.trace or ())
        self._columns = LogColumns(log, has_places=places is not None)
        self._places, self._asked, self._listed = places, asked, [*listed[0], *listed[1]]
        self._origin = functools.partial(origin_of, listed=frozenset(listed[0]))
        self._only_service = listed[1][0] if len(listed[1]) == 1 else ONE_SERVICE

    def __iter__(self) -> Iterator[np.ndarray]:
        for table, positions in self._tables(self.skipped):
            yield from self._read(table, positions)
        if not any(facts["rows"] for facts in self.files):
            is_wide = any(faults.table.is_melted for faults in self._faults)
            fault = "no rows, or only counts of 0" if is_wide else "a header but no rows"
            raise InputError(f"{', '.join(self._paths)} has {fault}.")
        if all(faults.counts.total() == faults.table.facts["rows"] for faults in self._faults):
            next(faults for faults in self._faults if faults.counts).refuse()
        if self._log.cell_from_file:
            origins: list[Origin] = [*dict.fromkeys(self._origin(x["path"]) for x in self.files)]
            names = dict(zip(origins, cells_of(origins), strict=True))
            self.cells = {names[origin]: number for origin, number in self.cells.items()}
            for facts in self.files:
                facts["cell"] = names[self._origin(facts["path"])]
        for faults in self._faults:
            for fault, count in faults.counts.items():
                table, line = faults.table, faults.lines[fault][0]
                where = f"in {table.place(line)}" if self.files[1:] else f"on {table.unit} {line}"
                self.faults[f"{fault} (first {where})"] = count

    def _tables(self, skipped: dict[str, str]) -> Iterator[tuple[Table, dict[str, int]]]:
        if self._log.prometheus:
            return iter([self._columns.find(metrics_table(self._log, self._asked))])
        kin = self._origin if self._log.cell_from_file else None
        return map(self._columns.find, tables(self._paths, self._columns, skipped, kin))

    def _read(self, table: Table, positions: dict[str, int]) -> Iterator[np.ndarray]:
        facts, log, faults = table.facts, self._log, _Faults(table)
        facts["columns"] = {role: table.header[i].strip() for role, i in positions.items()}
        column = table.path, facts["columns"]["time"]
        clock = Clock(log.time_format, self._day_first, log.time_unit, column, self._frame_s)
        facts |= {"rows": 0, "time_formats": clock.forms, "bad_rows": faults.lines}
        facts["guesses"] = table.guesses
        if not (table.is_access_log or table.is_melted):
            used = positions.values()
            facts["unused"] = [n for i, n in enumerate(table.header) if i not in used and n][:100]
        if "count" in positions:
            table.absent[positions["count"]] = "1"
        self.files.append(facts)
        self._faults.append(faults)
        self._check_rows(facts.pop("declared_rows", 0))
        self._units, self._series = set[str](), dict[str, int]()
        is_named = "service" in positions
        self._kept_paths = (
            self._listed if is_named and holds_paths(table, positions["service"]) else None
        )
        table.guesses += [f"No column names a service, so all is {self._only_service!r}."] * (
            not is_named
        )
        table.guesses += [SERVICE_GUESS] * (self._kept_paths is not None)
        is_first = table.is_access_log and facts["columns"].get("service") == "service"
        facts["by_path"] = is_first or self._kept_paths is not None
        is_open = "count" in positions and not log.prometheus
        labels = (
            label_columns(table, positions, is_series=bool(log.query_gives)) if is_open else None
        )
        self._most = MAX_COUNT if labels is None else MAX_COUNTER

        def batches() -> Iterator[np.ndarray]:
            for chunk in table.chunks([*positions.values(), *(labels or ())]):
                facts["rows"] += len(chunk.lines) + len(chunk.misfits)
                self._check_rows(0)
                faults.add(MISFIT, np.array(chunk.misfits, int))
                if len(chunk.lines):
                    columns = dict(zip(positions, chunk.columns, strict=False))
                    yield self._convert(table, chunk, columns, clock, faults)
                if faults.unreadable == facts["rows"] > 1000:
                    break

        found = batches()
        if is_open:
            found = as_counts(found, table, facts["columns"]["count"], log, self._units)
        for rows in found:
            requests = np.empty(len(rows), REQUEST)
            requests["slot"] = np.floor_divide(rows["time_s"], log.slot_seconds)
            requests[["cell", "service", "count"]] = rows[["cell", "service", "count"]]
            yield requests
        # When most rows cannot be read, the cause is a setting and not the rows.
        if 2 * faults.unreadable > facts["rows"]:
            faults.refuse()
        # What is kept of the table need not hold its file's buffers.
        faults.table = dataclasses.replace(table, chunks=iter, sample=())  # type: ignore[arg-type]

    def _convert(
        self, table: Table, chunk: Chunk, columns: dict[str, Any], clock: Clock, faults: "_Faults"
    ) -> np.ndarray:
        rows, good = np.ones(len(chunk.lines), ROW), np.ones(len(chunk.lines), bool)

        def keep(fault: str, passes: Any, column: Any = None) -> None:
            if (failed := good & ~passes).any():
                example = "" if column is None else column[int(failed.argmax())].as_py()
                faults.add(fault, chunk.lines[failed], example)
                good[failed] = False

        def numbers(role: str) -> np.ndarray:
            typed, found = chunk.typed_in(list(columns).index(role)), np.zeros(len(good))
            found[typed] = columns[role].filter(typed).cast(pa.float64()).to_numpy()
            if not typed.all():
                written = chunk.lines[~typed], columns[role].filter(~typed)
                found[~typed] = self._numbers(table, *written, whole=role == "count")
            return found

        seconds = clock.seconds(times := _times(columns))
        keep(BAD_TIME, ~np.isnan(seconds), times)
        rows["time_s"] = seconds
        if chunk.series is not None:
            rows["series"] = chunk.series
        elif labels := chunk.columns[len(columns) :]:
            together = pc.binary_join_element_wise(*labels, "\n")
            rows["series"] = _numbered(table, together, self._series, ())
        if self._log.cell_from_file:
            rows["cell"] = self.cells.setdefault(self._origin(table.path), len(self.cells))
        elif "cell" in columns:
            rows["cell"] = _numbered(table, columns["cell"], self.cells, self._missing)
        else:
            places = np.stack([numbers("latitude"), numbers("longitude")], 1)
            keep(BAD_PLACE, (abs(places) <= (90, 180)).all(1))
            rows["cell"][good] = self._nearest_sites(table, places[good])
        if "service" not in columns:
            columns["service"] = pa.repeat(self._only_service, len(good))
        elif self._kept_paths is not None:
            columns["service"] = services_in_field(columns["service"], self._kept_paths)
        rows["service"] = _numbered(table, columns["service"], self.services, self._missing)
        keep(NO_NAME, (rows["cell"] >= 0) & (rows["service"] >= 0))
        if "count" in columns:
            count = numbers("count")
            if np.isnan(count).any():
                blank = pc.is_in(
                    pc.utf8_trim_whitespace(columns["count"]), pa.array([*MISSING, "NA"])
                )
                keep(NO_COUNT, ~blank.to_numpy(zero_copy_only=False))
            keep(BAD_COUNT, (count >= 0) & (count <= self._most), columns["count"])
            rows["count"] = np.where(good, count, 0)
        return rows[good]

    def _numbers(self, table: Table, lines: np.ndarray, column: Any, *, whole: bool) -> np.ndarray:
        fraction = "" if whole or self._mark == "," else r"(\.[0-9]+)?"
        if pc.all(pc.match_substring_regex(column, rf"^-?[0-9]{{1,15}}{fraction}$")).as_py():
            return column.cast(pa.float64()).to_numpy()
        encoded = column.dictionary_encode()
        indices = encoded.indices.to_numpy()
        written = encoded.dictionary.to_pylist()
        parts = [split_requests(x) if whole else ("".join(split_unit(x)), 1, None) for x in written]
        texts, factors = [x[0] for x in parts], [x[1] / (x[2] or 1) for x in parts]
        self._units |= {"/s" if span_s else "K" for _, n, span_s in parts if span_s or n > 1}
        places = map(table.place, lines[np.unique(indices, return_index=True)[1]])
        # In a count, a point before three digits may as well group them.
        is_count = whole and not self._units and self._log.query_gives != "rate"
        hint = ";" if is_count else table.facts.get("delimiter")
        mark = self._mark or decimal_mark(zip(places, texts, strict=True), hint)
        return np.multiply([to_number(text, mark) for text in texts], factors).round(9)[indices]

    def _nearest_sites(self, table: Table, places: np.ndarray) -> np.ndarray:
        from scipy.spatial import KDTree

        assert self._places is not None
        chord_km, site = KDTree(on_sphere(self._places.coordinates)).query(on_sphere(places))
        farthest = float(arc_km(chord_km).max(initial=0))
        table.facts["farthest_km"] = max(table.facts.get("farthest_km", 0), farthest)
        return site

    def _day_first(self) -> bool:
        """A pass of its own over the log, up to the first date that tells."""
        doubt = None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the first pass gives them
            for table, positions in self._tables({}):
                for lines, (column,), *_ in table.chunks(
                    [positions.get("date", positions["time"])]
                ):
                    for text in column.unique().to_pylist():
                        if (verdict := is_day_first(text)) is not None:
                            return verdict
                        if doubt is None and DAY_OR_MONTH_FIRST.match(text.strip()):
                            doubt = lines[column.index(text).as_py()], text, table.path
        line, text, path = doubt or (1, "", self._paths[0])
        raise InputError(
            f"The dates of {path} are ambiguous. Line {line}: {text[:60]!r}, and no date has a day "
            "above 12. Say whether the day or the month is first, as in "
            "--time-format '%d/%m/%Y %H:%M:%S'."
        )

    def _check_rows(self, coming: int) -> None:
        if coming + sum(facts["rows"] for facts in self.files) > MAX_ROWS:
            raise InputError(
                f"With {self.files[-1]['path']}, the log is over the limit of {MAX_ROWS:,} rows. "
                "Give a shorter period, or sum the requests into a count column."
            )


class _Faults:
    """Of one file."""

    def __init__(self, table: Table) -> None:
        self.counts = collections.Counter[str]()
        self.lines: dict[str, list[int]] = {}
        self.table, self._examples = table, dict[str, str]()

    def add(self, fault: str, lines: np.ndarray, example: str = "") -> None:
        if len(lines):
            self.counts[fault] += len(lines)
            self._examples.setdefault(fault, example.strip()[:60])
            listed = self.lines.setdefault(fault, [])
            listed += lines[: MOST_LISTED - len(listed)].tolist()

    @property
    def unreadable(self) -> int:
        """A blank is read. So are the lines between the requests of a server's log."""
        read = (NO_NAME, NO_COUNT, *[MISFIT] * self.table.has_other_lines)
        return sum(count for fault, count in self.counts.items() if fault not in read)

    def refuse(self) -> NoReturn:
        fault = self.counts.most_common(1)[0][0]
        advice = {
            BAD_TIME: "Check --time-column, or give the form with --time-format or --time-unit.",
            BAD_COUNT: "Check --count-column; --count-column '' counts each row once.",
        }
        example = f" {self._examples[fault]!r}. {advice[fault]}" if fault in advice else "."
        raise InputError(
            f"Most rows of {self.table.path} are unusable. {self.table.unit.title()} "
            f"{self.lines[fault][0]}: {fault}{example}"
        )


def _times(columns: dict[str, Any]) -> Any:
    if "date" not in columns:
        return columns["time"]
    parts = [columns[role] for role in ("year", "month", "date") if role in columns]
    date = pc.binary_join_element_wise(*map(pc.utf8_trim_whitespace, parts), "/")
    return joined(date, columns["time"], columns.get("minute"))


def _numbered(
    table: Table, column: Any, known: dict[str, int], missing: Collection[str]
) -> np.ndarray:
    """Each name's number in `known`, which grows; -1 for a missing one."""
    encoded = column.dictionary_encode()
    names = [*map(clean_name, encoded.dictionary.to_pylist())]
    if not table.is_access_log and (garbled := GARBLED.get(table.facts.get("encoding", ""))):
        for name in filter(garbled.search, names):
            raise InputError(
                f"{table.path} mixes encodings, as in {name[:60]!r}. Save it as UTF-8."
            )
    numbers = [-1 if name in missing else known.setdefault(name, len(known)) for name in names]
    if len(known) > MAX_NAMES:
        raise InputError(
            f"{table.path} has over {MAX_NAMES:,} different cells or services. Check "
            "--cell-column and --service-column."
        )
    return np.array(numbers, np.int32)[encoded.indices.to_numpy()]
