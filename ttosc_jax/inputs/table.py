"""The one way in for every table. The content decides the format, not the name."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.containers import ZIP, Source, seekable, sources
from ttosc_jax.inputs.formats.access_logs import access_table
from ttosc_jax.inputs.formats.aligned import aligned_table
from ttosc_jax.inputs.formats.coordinates import with_coordinates
from ttosc_jax.inputs.formats.delimited import delimited_table
from ttosc_jax.inputs.formats.json_records import json_table
from ttosc_jax.inputs.formats.parquet import parquet_table
from ttosc_jax.inputs.formats.w3c import w3c_table
from ttosc_jax.inputs.formats.workbook import workbook_table
from ttosc_jax.inputs.rows import Table, Wanted
from ttosc_jax.inputs.text import Text

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
# By their first bytes.
BINARY_FORMATS = {b"PAR1": parquet_table, ZIP[0]: workbook_table}
# Each gives None for a text that is not its own. What none takes is delimited.
TEXT_FORMATS = (json_table, w3c_table, access_table, aligned_table)


def tables(
    paths: Sequence[str], wanted: Wanted, skipped: dict[str, str], kin: Any = None
) -> Iterator[Table]:
    """As `sources`."""
    for source in sources(paths, skipped, kin):
        with contextlib.ExitStack() as stack:
            table = _open(source, wanted, stack)
            table.facts |= {"path": source.path, "gzipped": "gzip" in source.packing}
            table.facts["packing"] = list(source.packing)
            yield with_coordinates(table)


def _open(source: Source, wanted: Wanted, stack: contextlib.ExitStack) -> Table:
    path, magic = source.path, source.raw.peek(4)[:4]
    if magic == OLD_EXCEL:
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if magic in BINARY_FORMATS:
        return BINARY_FORMATS[magic](path, stack.enter_context(seekable(source.raw)), wanted)
    text = Text(path, source.raw)
    stack.callback(text.close)
    found = filter(None, (read(text, wanted) for read in TEXT_FORMATS))
    return next(found, None) or delimited_table(text, wanted)
