"""xlsx, with every value as the text that a CSV file would hold."""

import datetime
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.numbers import Typed
from ttosc_jax.inputs.rows import (
    HEADER_WITHIN,
    SAMPLE_ROWS,
    Chunk,
    Row,
    Table,
    Wanted,
    damage,
    header_above_data,
    in_chunks,
)

FORMULA = re.compile(rb"<(\w+:)?f[ >]")
# A program that calculates nothing stores 0 for each formula, and asks this of the next one.
UNCALCULATED = re.compile(rb"fullCalcOnLoad=.(1|true)")


class _Uncalculated(str):
    """Stands for a formula without a result, and holds the name of its cell."""


def workbook_table(path: str, raw: Any, wanted: Wanted) -> Table:
    """The visible sheet with the best header, so one workbook can hold sites and services."""
    with damage(path, "xlsx workbook"):
        book = _Book(raw)
        tops = {x: [*itertools.islice(book.rows(x), SAMPLE_ROWS)] for x in book.visible}
    options = [
        (wanted.score(row), sum(map(bool, row)) > 1, -number, -line, row)
        for number, title in enumerate(tops)
        for line, row in tops[title][:HEADER_WITHIN]
        if any(row)
    ]
    if not options:
        raise InputError(f"{path} is empty, but for any hidden sheets.")
    found, _, number, line, header = max(options)
    title, line = book.visible[-number], -line
    if rivals := {book.visible[-o[2]] for o in options if found and o[0] == found} - {title}:
        warnings.warn(f"{path}: only sheet {title!r} is read, not {sorted(rivals)}.", stacklevel=1)
    line, header = header_above_data([row for _, row in tops[title]], wanted) or (line, header)
    width = len(header)

    def rows(positions: Sequence[int]) -> Iterator[Row]:
        for number, row in itertools.islice(book.rows(title), line, None):
            row = (row + [""] * width)[:width]
            for cell in (row[i] for i in positions if type(row[i]) is _Uncalculated):
                raise InputError(
                    f"{path}, sheet {title!r}, cell {cell} has a formula that was never "
                    "calculated. Open the workbook in a spreadsheet, recalculate and save it."
                )
            yield number, row

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        with damage(path, "xlsx workbook"):
            yield from in_chunks(rows(positions), width, positions, typed=True)

    facts = {"format": "xlsx", "sheet": title, "header_line": line}
    return Table(path, header, chunks, facts, [row for _, row in tops[title][line:]], "row")


class _Book:
    def __init__(self, raw: Any) -> None:
        import openpyxl

        with zipfile.ZipFile(raw) as archive:
            parts = [name for name in archive.namelist() if name.endswith(".xml")]
            has_formulas = any(_holds(archive, x, FORMULA) for x in parts if "sheets/" in x)
            self._stale = any(_holds(archive, x, UNCALCULATED) for x in parts if "workbook" in x)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions
            # openpyxl gives either a cell's result or its formula.
            self._views = [
                openpyxl.load_workbook(raw, read_only=True, data_only=results)
                for results in (True, False)[: 1 + has_formulas]
            ]
        self.visible = [x.title for x in self._views[0].worksheets if x.sheet_state == "visible"]

    def rows(self, title: str) -> Iterator[tuple[int, list[str]]]:
        for view in self._views:
            view[title].reset_dimensions()  # some programs write wrong ones
        each = zip(*(view[title].iter_rows() for view in self._views), strict=True)
        for number, views in enumerate(each, 1):
            yield number, list(map(self._text, views[0], views[-1]))

    def _text(self, cell: Any, written: Any) -> str:
        value = cell.value
        blank = value is None and cell.data_type == "n"
        if written.data_type == "f" and (blank or (self._stale and value == 0)):
            return _Uncalculated(written.coordinate)
        if isinstance(value, datetime.date | datetime.time):
            return value.isoformat()
        if isinstance(value, datetime.timedelta):
            return f"{value.total_seconds()} s"
        if isinstance(value, int | float) and value % 1 == 0:
            # 7 in the format 000 is what the user sees as 007.
            padded = re.fullmatch("0+", cell.number_format or "")
            return str(int(value)).zfill(len(padded[0]) if padded else 0)
        if isinstance(value, str):  # XML cannot hold control characters
            return re.sub("_x(00[01][0-9A-Fa-f])_", lambda code: chr(int(code[1], 16)), value)
        return "" if value is None else (Typed if isinstance(value, float) else str)(value)


def _holds(archive: zipfile.ZipFile, name: str, pattern: re.Pattern[bytes]) -> bool:
    with archive.open(name) as stream:
        block = b""
        while more := stream.read(2**20):
            if pattern.search(block := block[-32:] + more):
                return True
    return False
