"""CSV and TSV. Arrow splits the plain blocks; Python's reader takes those with quotes or faults."""

import contextlib
import csv
import io
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ttosc_jax.inputs.rows import (
    HEADER_WITHIN,
    LONGEST_LINE,
    Chunk,
    Row,
    Score,
    Table,
    check_length,
    in_chunks,
)
from ttosc_jax.inputs.text import Text
from ttosc_jax.support.errors import InputError

DELIMITERS = ",\t;|"


def delimited_table(text: Text, top: list[str], score: Score, facts: dict[str, Any]) -> Table:
    """`top` holds the lines that were read already."""
    skipped, delimiter, header = _find_header(text.path, top, score)
    facts |= {"format": "TSV" if delimiter == "\t" else "CSV", "delimiter": delimiter}
    facts["header_line"] = skipped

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

    return Table(text.path, header, chunks, facts)


def _split_plain(block: str, delimiter: str, width: int, positions: Sequence[int]) -> list | None:
    """The columns, if every line is one full row without quotes."""
    if '"' in block or "\0" in block or block.startswith("\ufeff"):
        return None
    content, names = block.encode(), list(map(str, range(width)))
    ends = np.flatnonzero(np.frombuffer(content, np.uint8) == ord("\n"))
    if np.diff(ends, prepend=-1, append=len(content)).max() >= LONGEST_LINE:
        return None
    wanted = {names[position]: pa.string() for position in positions}
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(content),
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


def _find_header(path: str, top: list[str], score: Score) -> tuple[int, str, list[str]]:
    """How many lines end with the header, its delimiter, and its names."""
    options = []
    for (index, line), delimiter in itertools.product(enumerate(top[:HEADER_WITHIN]), DELIMITERS):
        with contextlib.suppress(csv.Error):
            names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            first = -DELIMITERS.index(delimiter)
            options.append((score(names), len(names) > 1, -index, len(names), first, names))
    if not options:
        raise InputError(f"{path} has no header line.")
    _, _, index, _, first, names = max(options)
    return 1 - index, DELIMITERS[-first], names
