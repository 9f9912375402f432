"""A small table, held whole. Every row matters here, so a bad one stops the reading."""

import dataclasses
import difflib
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.config.inputs import GIGABYTES, Files
from ttosc_jax.core.errors import InputError, suggest
from ttosc_jax.inputs.containers import expand
from ttosc_jax.inputs.names import USUAL, listed
from ttosc_jax.inputs.numbers import MEGABITS_A_SECOND, decimal_mark, split_unit, to_number
from ttosc_jax.inputs.rows import Table, header_key, read_columns
from ttosc_jax.inputs.table import tables
from ttosc_jax.support.labels import as_text

BYTES_A_SECOND = re.compile("[kKMG]B(ps|/s)")
# `service_gb` is a size, but `service` is not.
NEED_A_UNIT = ("service", "task", "idle", "busy", "delay")
# Every tool gives these in milliseconds, so they need no unit.
ROUND_TRIP = re.compile("ping|rtt|roundtrip")
# These are no times in seconds.
PLURALS = ("cpus", "clouds", "pings", "rtts")
SHORTENED = {
    "cell": "site",
    "task_size": "task",
    "cycles": "task",
    "cpu_time": "cpu",
    "cloud_time": "cloud",
}
# A header alone says that there is none.
MAY_BE_EMPTY = ("deployment", "links", "outages")
TOTAL = re.compile(r"(grand |overall )?totals?:?|sum:?|summe|gesamt", re.IGNORECASE)
NO_ANSWER = re.compile(
    r"\*+|inf(inity)?|(request )?timed? ?out\.?|.*unreachable\.?|lost|(100 ?% )?loss|fail(ed)?|"
    r"no (reply|response|answer)",
    re.IGNORECASE,
)
BLANKS = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none", "\\n")


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    role: str  # in `USUAL`
    required: bool = False
    # None for a name, and no units for a plain number.
    units: Mapping[str, float] | None = None
    least: float = 0
    most: float = 1e12
    positive: bool = False
    may_be_empty: bool = False
    # Without one of its units it is left unused, since tables hold other things by that name too.
    lenient: bool = False

    @property
    def usual(self) -> str:
        """The header that the docs give it."""
        name = (
            USUAL[self.role][0] if self.role.endswith(("_name", "_site", "_service")) else self.role
        )
        unit = next((u for u, factor in (self.units or {}).items() if factor == 1), "")
        return "_".join(filter(None, (SHORTENED.get(name, name), unit)))

    def spellings(self) -> Iterator[tuple[str, str]]:
        """Each header that stands for it, with the unit that the header gives."""
        for name in USUAL[self.role]:
            joined = ((name + joint + x, x) for x in self.units or () for joint in ("", "in"))
            yield from (spelling for spelling in joined if spelling[0] not in PLURALS)
        bare = (n for n in USUAL[self.role] if not self.units or n not in NEED_A_UNIT)
        yield from ((name, "ms" * bool(ROUND_TRIP.search(name))) for name in bare)
        if self.role in ("rate", "cycles"):
            yield from ((unit, unit) for unit in self.units or ())


class Sheet(NamedTuple):
    places: list[str]  # the file and line of each row
    values: dict[str, Any]  # by role: a list of names, or an array with NaN where none is given
    files: list[dict[str, Any]]
    units: dict[str, set[str]]  # by role, those that were written

    def unused(self, columns: Sequence[Column], dropped: Sequence[Column] = ()) -> list[str]:
        """A sentence for each header that is none of the `columns`, with the nearest of those."""
        known = {key: column.usual for column in columns for key, _ in column.spellings()}
        lines = []
        for facts, header in ((x, header) for x in self.files for header in x["unused"]):
            (nearest,) = difflib.get_close_matches(header_key(header), known, 1, 0)
            why = f". The nearest known name is {known[nearest]!r}."
            if any(header_key(header) == key for x in dropped for key, _ in x.spellings()):
                why = ", because of --no-rules."
            lines.append(f"{facts['path']}: the column {header.strip()[:60]!r} is not used{why}")
        return lines

    def listed(self, columns: dict[str, Column]) -> dict[str, np.ndarray]:
        """Those of the `columns` that have values. Each must have one in every row, or in none."""
        found = {}
        for name, column in columns.items():
            blank = np.isnan(self.values[column.role])
            if blank.any() and not blank.all():
                place = self.cell(int(blank.argmax()), column.role)
                raise InputError(f"{place} has no value, though other rows have one.")
            if not blank.all():
                found[name] = self.values[column.role]
        return found

    def positions(self, column: Column, known: Sequence[str], kind: str) -> list[int]:
        """Where each row's name is among the `known` ones."""
        index, names = {name: i for i, name in enumerate(known)}, self.values[column.role]
        # Our own CSV files keep a spreadsheet from running a name.
        guarded = {as_text(name): i for name, i in index.items()}
        index = index | guarded if self.is_ours else guarded | index
        for place, name in zip(self.places, names, strict=True):
            if name not in index:
                hint = suggest(name, known) if len(known) <= 200 else ""
                raise InputError(f"{place}: the network has no {kind} {name!r}. {hint}")
        return [index[name] for name in names]

    @property
    def is_ours(self) -> bool:
        return all("format" in facts["unused"] for facts in self.files)

    def cell(self, row: int, role: str) -> str:
        """For messages: the file, the line and the column's header."""
        facts = self.files[
            np.searchsorted(np.cumsum([x["rows"] for x in self.files]), row, "right")
        ]
        return f"{self.places[row]}: {facts['columns'].get(role, role)!r}"


def read_sheet(
    patterns: str | Sequence[str],
    columns: Sequence[Column],
    files: Files,
    most_rows: int,
    kind: str,
    reshape: Callable[[Table], Table] = lambda table: table,
) -> Sheet:
    """`reshape` turns a file of another layout into one with the `columns`."""
    reader = _Reader(columns, files, kind)
    sheet = Sheet([], {column.role: [] for column in columns}, [], reader.units)
    for table in map(reshape, tables(expand(patterns), reader, {})):
        places, values = reader.read(table, most_rows - len(sheet.places), most_rows)
        sheet.places.extend(places)
        sheet.files.append(table.facts | {"table": kind, "rows": len(places)})
        sheet.files[-1] |= {"guesses": table.guesses} if table.guesses else {}
        for role, known in sheet.values.items():
            known += values.get(role, [math.nan] * len(places))
    numeric = {
        c.role: np.array(sheet.values[c.role], float) for c in columns if c.units is not None
    }
    return sheet._replace(values=sheet.values | numeric)


class _Reader:
    def __init__(self, columns: Sequence[Column], files: Files, kind: str) -> None:
        self.columns, self.files, self.kind = columns, files, kind
        self.units = {column.role: set[str]() for column in columns}
        pairs = (entry.split("=", 1) for entry in files.columns)
        self.renamed = {header_key(theirs): header_key(ours) for ours, theirs in pairs}

    def score(self, header: Sequence[str]) -> int:
        return len(self._match(header))

    def is_data(self, row: Sequence[str]) -> bool:
        return False

    def _match(self, header: Sequence[str]) -> dict[Column, tuple[int, str]]:
        keys = [self.renamed.get(key, key) for key in map(header_key, header)]
        chosen = [i for i, name in enumerate(header) if header_key(name) in self.renamed]
        found: dict[Column, tuple[int, str]] = {}
        for column in self.columns:
            hits = [
                (i, unit)
                for name, unit in column.spellings()
                for i, key in enumerate(keys)
                if key == name
            ]
            hits = [hit for hit in hits if hit[0] not in [i for i, _ in found.values()]]
            if hits:
                found[column] = min(hits, key=lambda hit: hit[0] not in chosen)
        return found

    def read(self, table: Table, room: int, most_rows: int) -> tuple[list[str], dict[str, list]]:
        found, keys = self._match(table.header), [header_key(name) for name in table.header]
        for column in self.columns:
            if column.required and column not in found:
                name = USUAL[column.role][column.role in ("site_name", "endpoint_site")]
                name += (
                    "_" + next(u for u, f in column.units.items() if f == 1) if column.units else ""
                )
                raise InputError(
                    f"{table.path} has no column {name!r}. Its columns are {listed(table.header)}. "
                    f"Choose with --columns {name}=HEADER."
                )
            if column in found and keys.count(keys[found[column][0]]) > 1:
                raise InputError(
                    f"{table.path}: two columns are named {table.header[found[column][0]]!r}."
                )
        positions = [i for i, _ in found.values()]
        positions += [i for i, key in enumerate(keys) if key in ("unit", "sizeunit")][:1]
        lines, texts = read_columns(table, positions, most_rows)
        lines, texts, units = self._data_rows(table, [*found], lines, texts)
        for column, unit in units.items():
            if found[column][1] not in ("", unit) and column.units:
                raise InputError(
                    f"{table.path}: {table.header[found[column][0]]!r} has another unit below it."
                )
            found[column] = found[column][0], unit
        if len(places := list(map(table.place, lines))) > room:
            raise InputError(f"With {table.path}, the {self.kind} have over {most_rows:,} rows.")
        if not places and self.kind not in MAY_BE_EMPTY:
            raise InputError(f"{table.path} has a header but no rows.")
        table.facts.pop("declared_rows", None)
        table.facts["columns"] = {c.role: table.header[i].strip() for c, (i, _) in found.items()}
        table.facts["unused"] = [n for i, n in enumerate(table.header) if i not in positions and n]

        parts = {
            c: list(map(split_unit, t))
            for c, t in zip(found, texts, strict=False)
            if c.units is not None
        }
        numbers = (
            (place, n)
            for each in parts.values()
            for place, (n, _) in zip(places, each, strict=True)
        )
        mark = self.files.decimal_mark or decimal_mark(numbers, table.facts.get("delimiter"))
        unit_column = texts[-1] if len(texts) > len(found) else [""] * len(places)
        values: dict[str, list] = {}
        for (column, (position, unit)), cells in zip(found.items(), texts, strict=False):
            written = (
                header_key(u) for x, u in parts.get(column, ()) if x.casefold() not in BLANKS
            )
            if column.lenient and not unit and not {*written} <= {*(column.units or ())}:
                table.facts["unused"].append(table.facts["columns"].pop(column.role))
                continue
            values[column.role] = []
            self.units[column.role] |= {unit, *(u.casefold() for _, u in parts.get(column, ()))}
            if column.units is MEGABITS_A_SECOND:
                for text in filter(BYTES_A_SECOND.search, [table.header[position], *cells]):
                    raise InputError(f"{table.path}: {text[:60]!r} is in bytes, not bits.")
            for place, text, beside in zip(places, cells, unit_column, strict=True):
                where = f"{place}: {table.header[position].strip()!r}"
                if column.units is None and not text and not column.may_be_empty:
                    raise InputError(f"{where} is empty.")
                if column.units is GIGABYTES:
                    beside = unit or beside or self.files.size_unit or ""
                default = beside if column.units is GIGABYTES else unit
                value = (
                    str(text)
                    if column.units is None
                    else _quantity(where, column, text, default, mark)
                )
                values[column.role].append(value)
        return places, values

    def _data_rows(
        self, table: Table, columns: list[Column], lines: list[int], texts: list[list[str]]
    ) -> tuple[list[int], list[list[str]], dict[Column, str]]:
        """Without a first row of units, which are returned, and without a last one of totals."""
        first = {c: x[0] for c, x in zip(columns, texts, strict=False) if x and c.units is not None}
        units = {c: header_key(x) for c, x in first.items() if header_key(x) in (c.units or ())}
        units = {} if re.search(r"\d", "".join(first.values())) else units
        kept = range(bool(units), len(lines))
        if len(kept) > 1 and columns and TOTAL.fullmatch(texts[0][-1]):
            table.guesses.append(f"The last row, {texts[0][-1]!r}, is taken for the others' sum.")
            kept = kept[:-1]
        return [lines[i] for i in kept], [[x[i] for i in kept] for x in texts], units


def _quantity(where: str, column: Column, text: str, default_unit: str, mark: str) -> float:
    if column.role.endswith("latency"):
        if below := re.fullmatch(r"(?:time)?< ?(\d.*)", text):  # as Windows' ping has it
            return _quantity(where, column, below[1], default_unit, mark) / 2
        text = (
            "" if NO_ANSWER.fullmatch(text) else text.removeprefix("time=") if "=" in text else text
        )
    if text.casefold() in BLANKS:
        if column.required:
            raise InputError(f"{where} has no value.")
        return math.nan
    digits, unit = split_unit(text)
    number, units = to_number(digits, mark), column.units or {}
    if math.isnan(number) or (unit and not units):
        raise InputError(f"{where} is {text[:60]!r}, which is not a number.")
    if units:
        unit = header_key(unit or default_unit)
        if unit not in units:
            fault = f"the unknown unit {unit!r}" if unit else "no unit"
            usual = next(name for name, factor in units.items() if factor == 1)
            flag = (
                "--size-unit GB"
                if units is GIGABYTES
                else f"--columns {USUAL[column.role][0]}_{usual}=HEADER"
            )
            raise InputError(
                f"{where} is {text[:60]!r}, with {fault}. Put one of {', '.join(units)} in the "
                f"header or after the number, or give it as in {flag}."
            )
        number = float(f"{number * units[unit]:.14g}")
    if not column.least <= number <= column.most or (column.positive and number == 0):
        least = "above 0" if column.positive else f"at least {column.least:g}"
        most = f"{column.most:g} {next((u for u, x in units.items() if x == 1), '')}".strip()
        raise InputError(f"{where} is {text[:60]!r}, but must be {least} and at most {most}.")
    return number
