"""CSV and TSV. Arrow splits the plain blocks; Python's reader takes those with quotes or faults."""

import csv
import io
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.rows import (
    HEADER_WITHIN,
    LONGEST_LINE,
    Chunk,
    Row,
    Table,
    Wanted,
    check_length,
    header_above_data,
    in_chunks,
)
from ttosc_jax.inputs.text import Text

DELIMITERS = ",\t;|"
LONGEST_FIELD = 2**24


def delimited_table(text: Text, wanted: Wanted) -> Table:
    top, facts = text.top, text.facts
    for number, line in enumerate(top[:HEADER_WITHIN], 1):
        check_length(text.path, number, line)
    # Python's own limit is 131,072 characters, and can only be set for the whole process.
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_FIELD))
    skipped, delimiter, header = _find_header(text, wanted)
    facts |= {"format": "TSV" if delimiter == "\t" else "CSV", "delimiter": delimiter}
    facts["header_line"] = skipped
    sample = [row for row in _split(top[skipped:], delimiter) if any(row)]

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        block, before = "".join(top[skipped:]) + text.block(), skipped
        while block:
            if plain := _split_plain(block, delimiter, len(header), positions):
                yield Chunk(before + 1 + np.arange(len(plain[0])), plain)
                before += len(plain[0])
            else:
                rows = _Rows(text, block, before, delimiter)
                yield from in_chunks(rows, len(header), positions)
                before = rows.last_line
            block = text.block()

    return Table(text.path, header, chunks, facts, sample)


def _split_plain(block: str, delimiter: str, width: int, positions: Sequence[int]) -> list | None:
    """The columns, if every line is one full row without quotes."""
    if '"' in block or "\0" in block or block.startswith("\ufeff"):
        return None
    content, names = block.encode(), list(map(str, range(width)))
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    if np.diff(ends, prepend=-1, append=len(content)).max() >= LONGEST_LINE:
        return None
    wanted = {names[position]: pa.string() for position in positions}
    # A copy: an Arrow thread that lets go of Python's memory while Python exits aborts the process.
    copy = pa.BufferOutputStream()
    copy.write(content)
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(copy.getvalue()),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(delimiter=delimiter, quote_char=False),
            pyarrow.csv.ConvertOptions(column_types=wanted, include_columns=list(wanted)),
        )
    except pa.ArrowInvalid:
        return None
    columns = [table[names[position]].combine_chunks() for position in positions]
    blank = pc.any(pc.equal(pc.utf8_trim_whitespace(columns[0]), "")).as_py()
    return None if blank or len(table) != len(ends) + (block[-1] != "\n") else columns


class _Rows:
    """The rows that begin in a block. A quoted field may run on past its end."""

    def __init__(self, text: Text, block: str, before: int, delimiter: str) -> None:
        self._text, self._lines, self._delimiter = text, list(io.StringIO(block)), delimiter
        self.last_line = before

    def __iter__(self) -> Iterator[Row]:
        path, before = self._text.path, self.last_line

        def checked() -> Iterator[str]:
            lines = itertools.chain(self._lines, iter(self._text.line, ""))
            for number, line in enumerate(lines, before + 1):
                check_length(path, number, line)
                yield line

        # Strict, or a quote that is never closed would swallow the rest of the file.
        reader = csv.reader(
            checked(), delimiter=self._delimiter, skipinitialspace=True, strict=True
        )
        try:
            while reader.line_num < len(self._lines):
                yield self.last_line + 1, next(reader)
                self.last_line = before + reader.line_num
        except csv.Error as error:
            raise InputError(
                f"{path}, line {self.last_line + 1}: {error}. Check its quotes."
            ) from None


def header_score(text: Text, wanted: Wanted) -> int:
    return _best_header(text, wanted, DELIMITERS)[0]


def _split(lines: Sequence[str], delimiter: str) -> list[list[str]]:
    """Each on its own, and without fields if it is broken."""
    rows = []
    for line in lines:
        try:
            rows.append(next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), []))
        except csv.Error:
            rows.append([])
    return rows


def _best_header(text: Text, wanted: Wanted, delimiters: str) -> tuple[Any, ...]:
    return max(
        (wanted.score(names), len(names) > 1, -index, len(names), -rank, delimiter, names)
        for rank, delimiter in enumerate(delimiters)
        for index, names in enumerate(_split(text.top[:HEADER_WITHIN], delimiter))
    )


def _find_header(text: Text, wanted: Wanted) -> tuple[int, str, list[str]]:
    """How many lines come before the data, their delimiter, and the columns' names."""
    for delimiter in DELIMITERS + " ":
        if found := header_above_data(_split(text.top, delimiter), wanted):
            return found[0], delimiter, found[1]
    best = _best_header(text, wanted, DELIMITERS)
    # A title has spaces too, so they split only where nothing else does.
    if not (best[0] and best[1]) and (spaced := _best_header(text, wanted, " "))[0] > best[0] + 1:
        best = spaced
    if not best[-1]:
        raise InputError(f"{text.path} has no header line.")
    return 1 - best[2], best[-2], best[-1]
