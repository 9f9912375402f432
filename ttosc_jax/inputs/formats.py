"""JSON Lines, Parquet and xlsx, with every value as the text that a CSV file would hold."""

import contextlib
import datetime
import itertools
import json
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ttosc_jax.inputs.numbers import Typed
from ttosc_jax.inputs.rows import (
    CHUNK_ROWS,
    HEADER_WITHIN,
    Chunk,
    Row,
    Score,
    Table,
    check_length,
    header_key,
    in_chunks,
)
from ttosc_jax.inputs.text import Text
from ttosc_jax.support.errors import InputError

# The keys of this many objects make the header.
KEYS_WITHIN = 10_000


def json_table(text: Text, top: list[str], facts: dict[str, Any]) -> Table:
    # Numbers stay as they were written.
    decode = json.JSONDecoder(parse_int=Typed, parse_float=Typed, parse_constant=str).decode

    def objects() -> Iterator[tuple[int, dict | None]]:
        for number, line in enumerate(itertools.chain(top, iter(text.line, "")), 1):
            check_length(text.path, number, line)
            if line.strip():
                try:
                    value = decode(line)
                except (ValueError, RecursionError):
                    value = None
                yield number, value if isinstance(value, dict) else None

    rest = objects()
    first = list(itertools.islice(rest, KEYS_WITHIN))
    spellings: dict[str, list[str]] = {}
    for key in dict.fromkeys(key for _, value in first for key in value or ()):
        spellings.setdefault(header_key(key), []).append(key)
    if not spellings:
        raise InputError(f"{text.path}, line {first[0][0]}: JSON must have one object a line.")
    keys = list(spellings.values())

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        wanted = [keys[position] for position in positions]
        # The added field keeps an object without any wanted key from passing as an empty row.
        rows = (
            (line, None if value is None else [*(_json_text(value, k) for k in wanted), "."])
            for line, value in itertools.chain(first, rest)
        )
        return in_chunks(rows, len(wanted) + 1, range(len(wanted)), typed=True)

    facts["format"] = "JSON Lines"
    return Table(text.path, [each[0] for each in keys], chunks, facts)


def _json_text(value: dict, spellings: list[str]) -> str:
    for key in spellings:
        if isinstance(found := value.get(key), str):
            return found if found.isascii() else found.encode(errors="replace").decode()
        if found is not None:  # it then fails as a number, and is not taken for a blank
            return json.dumps(found)
    return ""


def parquet_table(path: str, raw: Any) -> Table:
    import pyarrow.parquet

    with _damage(path, "Parquet file"):
        file = pyarrow.parquet.ParquetFile(raw, buffer_size=2**20, pre_buffer=False)
    header = file.schema_arrow.names

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        names, before = [header[position] for position in positions], 0
        with _damage(path, "Parquet file"):
            for batch in file.iter_batches(CHUNK_ROWS, columns=list(dict.fromkeys(names))):
                columns = [_arrow_text(path, name, batch[name]) for name in names]
                typed = [_is_number(batch[name]) for name in names]
                yield Chunk(before + 1 + np.arange(len(batch)), columns, (), typed)
                before += len(batch)

    facts = {"format": "Parquet", "declared_rows": file.metadata.num_rows}
    return Table(path, header, chunks, facts, "row")


def _is_number(column: Any) -> np.ndarray:
    kind = getattr(column.type, "value_type", column.type)
    numeric = pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_integer(kind)
    return column.is_valid().to_numpy(zero_copy_only=False) & numeric


def _arrow_text(path: str, name: str, column: Any) -> Any:
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us"), safe=False)  # UTC, without its zone
    try:
        text = column.cast(pa.string())
    except pa.ArrowException:
        raise InputError(
            f"{path}: column {name!r} holds {column.type}, not text or numbers."
        ) from None
    if pa.types.is_floating(column.type) and pc.any(pc.match_substring(text, "e+")).as_py():
        text = pa.array(map(_cell_text, column.to_pylist()), pa.string())
    return text.fill_null("")


def workbook_table(path: str, raw: Any, score: Score) -> Table:
    """The sheet with the best header, so one workbook can hold the sites and the services."""
    import openpyxl

    with _damage(path, "xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        sheets = openpyxl.load_workbook(raw, read_only=True, data_only=True).worksheets
        options = [
            (score(row), sum(map(bool, row)) > 1, -number, -line, row)
            for number, sheet in enumerate(sheets)
            for line, row in itertools.islice(_sheet_rows(sheet), HEADER_WITHIN)
            if any(row)
        ]
    if not options:
        raise InputError(f"{path} is empty.")
    found, _, number, line, header = max(options)
    sheet = sheets[-number]
    if rivals := {sheets[-o[2]].title for o in options if found and o[0] == found} - {sheet.title}:
        warnings.warn(
            f"{path}: only sheet {sheet.title!r} is read, not {sorted(rivals)}.", stacklevel=1
        )

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        width = len(header)
        with _damage(path, "xlsx workbook"):
            below = itertools.islice(_sheet_rows(sheet), -line, None)
            rows: Iterator[Row] = ((n, (row + [""] * width)[:width]) for n, row in below)
            yield from in_chunks(rows, width, positions, typed=True)

    facts = {"format": "xlsx", "sheet": sheet.title, "header_line": -line}
    return Table(path, header, chunks, facts, "row")


def _sheet_rows(sheet: Any) -> Iterator[tuple[int, list[str]]]:
    sheet.reset_dimensions()  # some programs write wrong ones
    for number, cells in enumerate(sheet.iter_rows(), 1):
        yield number, [_cell_text(cell.value, cell.number_format) for cell in cells]


def _cell_text(value: Any, number_format: str | None = None) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and value % 1 == 0:
        # 7 in the format 000 is what the user sees as 007.
        padded = re.fullmatch("0+", number_format or "")
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return "" if value is None else (Typed if isinstance(value, float) else str)(value)


@contextlib.contextmanager
def _damage(path: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # zip, XML and Arrow each have their own errors for bad bytes
        raise InputError(f"{path} is not a readable {kind}: {error}") from None
