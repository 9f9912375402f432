"""Parquet. A typed column becomes the text that keeps its meaning, and a struct dotted columns."""

import functools
import json
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.rows import SAMPLE_ROWS, Chunk, Table, Wanted, chunk_rows, damage


def parquet_table(path: str, raw: Any, _: Wanted) -> Table:
    import pyarrow.parquet

    with damage(path, "Parquet file"):
        file = pyarrow.parquet.ParquetFile(raw, buffer_size=2**20, pre_buffer=False)
        leaves = [leaf for field in file.schema_arrow for leaf in _leaves((), field)]
        # An Arrow thread that lets go of Python's memory while Python exits aborts the process.
        batches = functools.partial(file.iter_batches, use_threads=False)
        first = next(batches(SAMPLE_ROWS), None)

    def column_of(batch: Any, position: int) -> Any:
        (name, *inner), _ = leaves[position]
        column = batch.column(batch.schema.names.index(name))
        return pc.struct_field(column, inner) if inner else column

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        names, before = list(dict.fromkeys(leaves[i][0][0] for i in positions)), 0
        with damage(path, "Parquet file"):
            for batch in batches(chunk_rows(len(names)), columns=names):
                columns, typed = [], []
                for i in positions:
                    values, field = column_of(batch, i), leaves[i][1]
                    if (text := _as_text(values, field)) is None:
                        fault = f"column {header[i]!r} holds {values.type}, not text or numbers"
                        raise InputError(f"{path}: {fault}.")
                    columns.append(text)
                    typed.append(_is_number(values))
                yield Chunk(before + 1 + np.arange(len(batch)), columns, (), typed)
                before += len(batch)

    header, sample = [".".join(names) for names, _ in leaves], []
    if first:
        texts = (_as_text(column_of(first, i), field) for i, (_, field) in enumerate(leaves))
        sample = [*zip(*(x.to_pylist() if x else [""] * len(first) for x in texts), strict=True)]
    facts = {"format": "Parquet", "declared_rows": file.metadata.num_rows}
    return Table(path, header, chunks, facts, sample, "row")


def _leaves(above: tuple[str, ...], field: Any) -> Iterator[tuple[tuple[str, ...], Any]]:
    if not pa.types.is_struct(field.type):
        yield (*above, field.name), field
        return
    for inner in field.type:
        yield from _leaves((*above, field.name), inner)


def _is_number(column: Any) -> np.ndarray:
    kind = getattr(column.type, "value_type", column.type)
    numeric = pa.types.is_floating(kind) or pa.types.is_decimal(kind) or pa.types.is_integer(kind)
    return column.is_valid().to_numpy(zero_copy_only=False) & numeric


def _as_text(column: Any, field: Any) -> Any:
    """None if it has no such form."""
    if frequency := _period(field):
        import pandas as pd

        ordinals = getattr(column, "storage", column).fill_null(-(2**63)).to_numpy()
        column = pa.array(pd.PeriodIndex.from_ordinals(ordinals, freq=frequency).to_timestamp())
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.timestamp("us"), safe=False)  # UTC, without its zone
    try:
        text = column.cast(pa.string())
    except pa.ArrowException:
        return None
    if pa.types.is_duration(column.type):
        text = pc.binary_join_element_wise(text, column.type.unit, " ")
    if pa.types.is_floating(column.type) and pc.any(pc.match_substring(text, "e+")).as_py():
        plain = (x if x is None else str(int(x) if x % 1 == 0 else x) for x in column.to_pylist())
        text = pa.array(plain, pa.string())
    return text.fill_null("")


def _period(field: Any) -> str | None:
    """pandas stores one as a count of periods, and Arrow may or may not know that type yet."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return field.type.freq
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(notes[b"ARROW:extension:metadata"])["freq"]
    return None
