"""What every file format gives: a header, then chunks of text columns with their line numbers."""

import dataclasses
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ttosc_jax.inputs.numbers import Typed
from ttosc_jax.support.errors import InputError

# The header may follow a title and empty lines.
HEADER_WITHIN = 20
LONGEST_LINE = 1_000_000
CHUNK_ROWS = 2**17

# How many of the wanted columns a possible header has.
Score = Callable[[Sequence[str]], int]
# A line's number, and its fields or None if they do not match the header.
Row = tuple[int, Sequence[str] | None]


class Chunk(NamedTuple):
    lines: np.ndarray
    columns: list[Any]  # Arrow text arrays without nulls, not yet trimmed
    misfits: Sequence[int] = ()  # lines whose fields do not match the header
    typed: Sequence[np.ndarray] = ()  # for each column, where the file stores a number

    def typed_in(self, column: int) -> np.ndarray:
        return self.typed[column] if self.typed else np.zeros(len(self.lines), bool)


@dataclasses.dataclass
class Table:
    path: str
    header: list[str]
    # The columns at these positions. It can be called once.
    chunks: Callable[[Sequence[int]], Iterator[Chunk]]
    facts: dict[str, Any]  # format, encoding and the like; complete once all is read
    unit: str = "line"

    def place(self, line: int) -> str:
        return f"{self.path}, {self.unit} {line}"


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

    needed = max(positions) + 1
    for line, row in rows:
        if row is not None and not "".join(row).strip():
            continue
        if row is None or len(row) < needed or (len(row) > width and "".join(row[width:]).strip()):
            misfits.append(line)
        else:
            lines.append(line)
            kept.append(row)
        if len(lines) + len(misfits) == CHUNK_ROWS:
            yield chunk()
            lines, kept, misfits = [], [], []
    yield chunk()


def check_length(path: str, number: int, line: str) -> None:
    if len(line) >= LONGEST_LINE:
        raise InputError(f"{path}, line {number} is longer than {LONGEST_LINE:,} characters.")
    if "\0" in line:
        raise InputError(f"{path}, line {number} holds binary data, not text.")


def clean_name(text: str) -> str:
    """As typed, but for outer spaces and the two ways to store an accent."""
    return unicodedata.normalize("NFC", text.strip())


def header_key(name: str) -> str:
    """`Size (MiB)`, `size_mib` and `sizeMiB` differ only in what is left out here."""
    return re.sub(r"[\W_]+", "", clean_name(name)).casefold() or name.strip()
