"""The one way in for every table. The content decides the format, not the name."""

import contextlib
import glob
import gzip
import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ttosc_jax.inputs import formats
from ttosc_jax.inputs.delimited import delimited_table
from ttosc_jax.inputs.rows import HEADER_WITHIN, Score, Table, check_length
from ttosc_jax.inputs.text import Text
from ttosc_jax.support.errors import InputError

PARQUET, ZIP, OLD_EXCEL = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def expand(patterns: str | Sequence[str]) -> list[str]:
    """The files that names and globs stand for, each once."""
    paths: dict[str, str] = {}
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        found = [pattern if os.path.lexists(pattern) else os.path.expanduser(pattern)]
        if not os.path.lexists(found[0]) and glob.escape(pattern) != pattern:
            # A folder that exists is meant as it is, whatever is in its name.
            whole = Path(found[0])
            root = next((folder for folder in whole.parents if folder.is_dir()), Path())
            matched = Path(glob.escape(str(root)), whole.relative_to(root))
            found = sorted(glob.glob(str(matched), recursive=True))
            if not (found := [path for path in found if not os.path.isdir(path)]):
                raise InputError(f"Cannot read {pattern}: no file matches it.")
        for path in found:
            paths.setdefault(os.path.realpath(path), path)
    return list(paths.values())


@contextlib.contextmanager
def open_table(path: str, score: Score) -> Iterator[Table]:
    with contextlib.ExitStack() as stack:
        with _reading(path):
            table = _open(path, score, stack)
        chunks = table.chunks

        def guarded(positions: Sequence[int]) -> Any:
            with _reading(path):
                yield from chunks(positions)

        table.chunks = guarded
        yield table


def _open(path: str, score: Score, stack: contextlib.ExitStack) -> Table:
    raw: Any = stack.enter_context(open(path, "rb"))  # noqa: SIM115
    if zipped := raw.peek(2)[:2] == b"\x1f\x8b":
        raw = gzip.GzipFile(fileobj=raw)
    magic = raw.peek(4)[:4]
    if magic == OLD_EXCEL:
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if magic not in (PARQUET, ZIP):
        facts: dict[str, Any] = {}
        text = Text(path, raw, facts)
        top = [text.line() for _ in range(HEADER_WITHIN)]
        top = [line for line in top if line]
        for number, line in enumerate(top, 1):
            check_length(path, number, line)
        if not (start := "".join(top).lstrip()):
            raise InputError(f"{path} is empty.")
        if "".join(start[:200].split()).startswith(('{"', '[{"', "{}")):
            table = formats.json_table(text, top, facts)
        else:
            table = delimited_table(text, top, score, facts)
    else:
        if zipped:  # these formats are read from their end
            stream, raw = raw, stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
            shutil.copyfileobj(stream, raw)
            raw.seek(0)
        is_parquet = magic == PARQUET
        table = (
            formats.parquet_table(path, raw)
            if is_parquet
            else formats.workbook_table(path, raw, score)
        )
    table.facts |= {"path": path, "gzipped": zipped}
    return table


@contextlib.contextmanager
def _reading(path: str) -> Iterator[None]:
    try:
        yield
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8, UTF-16 or Windows-1252 text.") from None
