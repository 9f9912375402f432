"""What every file format gives: a header, then chunks of text columns with their line numbers."""

import contextlib
import dataclasses
import functools
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.numbers import Typed

# The header may follow a title and empty lines.
HEADER_WITHIN = 20
LONGEST_LINE = 1_000_000
CHUNK_ROWS = 2**17
# The first rows, from which the form of a file and the use of its columns are guessed.
SAMPLE_ROWS = 200

# A line's number, and its fields or None if they do not match the header.
Row = tuple[int, Sequence[str] | None]


class Wanted(Protocol):
    """What a reader looks for."""

    def score(self, header: Sequence[str]) -> int:
        """How many of its columns a possible header has."""

    def is_data(self, row: Sequence[str]) -> bool:
        """Whether a row is known to be no header, where columns are given by their numbers."""


class Chunk(NamedTuple):
    lines: np.ndarray
    columns: list[Any]  # Arrow text arrays without nulls, not yet trimmed
    misfits: Sequence[int] = ()  # lines whose fields do not match the header
    typed: Sequence[np.ndarray] = ()  # for each column, where the file stores a number
    series: np.ndarray | None = None  # the number of each row's, in a table of series

    def typed_in(self, column: int) -> np.ndarray:
        return self.typed[column] if self.typed else np.zeros(len(self.lines), bool)

    @classmethod
    def joined(cls, parts: Sequence["Chunk"], width: int) -> "Chunk":
        """Of chunks without typed values."""
        none = pa.array([], pa.string())
        return cls(
            np.concatenate([np.zeros(0, int), *(part.lines for part in parts)]),
            [pa.concat_arrays([none, *(part.columns[i] for part in parts)]) for i in range(width)],
            [line for part in parts for line in part.misfits],
        )


class SeriesInfo(NamedTuple):
    """Of a table whose rows are the values of several series."""

    source: str  # the "headers" of a wide table, a saved "reply", or a "query" that is read already
    names: Sequence[str]  # each one's header or metric


@dataclasses.dataclass
class Table:
    path: str
    header: list[str]
    # The columns at these positions. It can be called once.
    chunks: Callable[[Sequence[int]], Iterator[Chunk]]
    facts: dict[str, Any]  # format, encoding and the like; complete once all is read
    sample: Sequence[Sequence[str]]
    unit: str = "line"
    is_access_log: bool = False
    is_melted: bool = False  # its rows are the values of a wide table
    has_other_lines: bool = False  # between its requests, as a server's output has
    series: SeriesInfo | None = None
    guesses: list[str] = dataclasses.field(default_factory=list)
    # By position, the text for a row that has no such key at all.
    absent: dict[int, str] = dataclasses.field(default_factory=dict)

    def sampled(self, position: int) -> list[str]:
        return [row[position].strip() if position < len(row) else "" for row in self.sample]

    def place(self, line: int) -> str:
        return f"{self.path}, {self.unit} {line}"


def read_columns(
    table: Table, positions: Sequence[int], most_rows: int
) -> tuple[list[int], list[list[str]]]:
    """A small table whole: its lines, and those columns. A row that does not fit stops it."""
    lines, columns = list[int](), [list[str]() for _ in positions]
    for chunk in table.chunks(positions):
        for line in chunk.misfits[:1]:
            raise InputError(f"{table.place(line)}: its fields do not match the header.")
        if len(lines) + len(chunk.lines) > most_rows:
            raise InputError(f"{table.path} is over the limit of {most_rows:,} rows.")
        lines += chunk.lines.tolist()
        for i, column in enumerate(columns):
            cells = zip(chunk.columns[i].to_pylist(), chunk.typed_in(i), strict=True)
            column += (Typed(text) if typed else clean_name(text) for text, typed in cells)
    return lines, columns


def held_table(
    table: Table, header: list[str], rows: Sequence[tuple[int, list[str]]], numbers_from: int = 99
) -> Table:
    """In place of the same file's `table`. The columns from one on hold numbers that we wrote."""

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        typed = ((n, [*x[:numbers_from], *map(Typed, x[numbers_from:])]) for n, x in rows)
        return in_chunks(typed, len(header), positions, typed=True)

    sample = [row for _, row in rows[:SAMPLE_ROWS]]
    return dataclasses.replace(table, header=header, chunks=chunks, sample=sample)


def header_above_data(
    rows: Sequence[Sequence[str]], wanted: Wanted
) -> tuple[int, list[str]] | None:
    """Where columns go by number: the rows before the data, and the header or else the numbers."""
    for index, row in enumerate(rows[:HEADER_WITHIN]):
        if wanted.is_data(row):
            above = rows[index - 1] if index else ()
            numbers = [str(n + 1) for n in range(max(map(len, rows[index:])))]
            # Numbers that a program wrote for names would be taken for the user's.
            named = len(above) >= len(row) and any(above) and not "".join(above).isdigit()
            return index, list(above) if named else numbers
    return None


def chunk_rows(width: int) -> int:
    return CHUNK_ROWS * 16 // max(16, width)


def in_chunks(
    rows: Iterable[Row], width: int, positions: Sequence[int], *, typed: bool = False
) -> Iterator[Chunk]:
    """Empty rows are skipped, and a row may lack or add empty fields at its end."""
    lines: list[int] = []
    kept: list[Sequence[str]] = []
    misfits: list[int] = []

    def chunk() -> Chunk:
        columns = [pa.array([row[i] for row in kept], pa.string()) for i in positions]
        masks = [
            np.array([type(row[i]) is Typed for row in kept], bool) for i in positions if typed
        ]
        return Chunk(np.array(lines, np.int64), columns, misfits, masks)

    needed, most = max(positions) + 1, chunk_rows(width)
    for line, row in rows:
        if row is not None and not "".join(row).strip():
            continue
        if row is None or len(row) < needed or (len(row) > width and "".join(row[width:]).strip()):
            misfits.append(line)
        else:
            lines.append(line)
            kept.append(row)
        if len(lines) + len(misfits) == most:
            yield chunk()
            lines, kept, misfits = [], [], []
    yield chunk()


def check_length(path: str, number: int, line: str) -> None:
    if len(line) >= LONGEST_LINE:
        raise InputError(f"{path}, line {number} is longer than {LONGEST_LINE:,} characters.")
    if "\0" in line:
        raise InputError(
            f"{path}, line {number} holds binary data, or is UTF-16 without a byte order mark."
        )


@contextlib.contextmanager
def damage(path: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zip, XML, Arrow and NetworkX each have their own errors
        raise InputError(f"{path} is not a readable {kind}: {str(error)[:200]}") from None


def clean_name(text: str) -> str:
    """As typed, but for outer spaces and the two ways to store an accent."""
    return unicodedata.normalize("NFC", text.strip())


@functools.lru_cache(2**14)
def header_key(name: str) -> str:
    """`Size (MiB)`, `size_mib` and `sizeMiB` differ only in what is left out here."""
    return re.sub(r"[\W_]+", "", clean_name(name)).casefold() or name.strip()
