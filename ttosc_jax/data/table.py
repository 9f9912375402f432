"""Stream named columns from a CSV or TSV file, however it was saved."""

import codecs
import contextlib
import csv
import gzip
import io
import itertools
import unicodedata
import warnings
import zlib
from collections.abc import Iterator, Sequence
from typing import IO, Any

from ttosc_jax.errors import InputError

DELIMITERS = ",\t;|"
# The header may follow a title and empty lines.
HEADER_WITHIN = 20
LONGEST_LINE = 1_000_000


def read_columns(path: str, columns: Sequence[str]) -> Iterator[tuple[int, list[str] | None]]:
    """Each row's line number and fields, or None for fields if it does not match the header."""
    try:
        with _open_text(path) as text:
            lines = _lines(path, text)
            top = list(itertools.islice(lines, HEADER_WITHIN))
            skipped, delimiter, header = _find_header(path, top, columns)
            positions = [header.index(_key(column)) for column in columns]
            body = itertools.chain(top[skipped:], lines)
            yield from _rows(path, body, skipped, delimiter, header, positions)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a damaged gzip file: {error}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8, UTF-16 or Windows-1252 text.") from None


def _rows(
    path: str,
    body: Iterator[str],
    skipped: int,
    delimiter: str,
    header: list[str],
    positions: list[int],
) -> Iterator[tuple[int, list[str] | None]]:
    # Strict, or a quote that is never closed would swallow the rest of the file.
    reader = csv.reader(body, delimiter=delimiter, skipinitialspace=True, strict=True)
    line, needed, width = skipped + 1, max(positions) + 1, len(header)
    try:
        for row in reader:
            if len(row) >= needed and (len(row) <= width or not "".join(row[width:]).strip()):
                fields = [row[position].strip() for position in positions]
                if any(fields) or "".join(row).strip():
                    yield line, fields
            elif "".join(row).strip():
                yield line, None
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}. Check its quotes.") from None


@contextlib.contextmanager
def _open_text(path: str) -> Iterator[IO[str]]:
    with open(path, "rb") as file:
        raw: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
        start = raw.peek(4)[:4]
        if start.startswith((b"PK\x03\x04", b"PAR1")):
            raise InputError(f"{path} is a workbook, an archive or Parquet. Save it as CSV.")
        if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            yield io.TextIOWrapper(raw, "utf-16", newline="")
        else:
            yield io.TextIOWrapper(raw, "utf-8-sig", "ttosc_jax.cp1252", newline="")


def _as_windows_1252(error: Any) -> tuple[str, int]:
    """Bytes that are no UTF-8 are read as Windows-1252, wherever in the file they first occur."""
    warnings.warn(
        "The file is not UTF-8, so it is read as Windows-1252. If names look wrong, save it as "
        "UTF-8.",
        stacklevel=1,
    )
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("ttosc_jax.cp1252", _as_windows_1252)


def _lines(path: str, text: IO[str]) -> Iterator[str]:
    for number, line in enumerate(iter(lambda: text.readline(LONGEST_LINE), ""), 1):
        if len(line) >= LONGEST_LINE:
            raise InputError(f"{path}, line {number} is longer than {LONGEST_LINE:,} characters.")
        if "\0" in line:
            raise InputError(f"{path}, line {number} holds binary data, not text.")
        yield unicodedata.normalize("NFC", line)  # an accent can be stored in two ways


def _find_header(path: str, top: list[str], columns: Sequence[str]) -> tuple[int, str, list[str]]:
    """How many lines end with the header, its delimiter, and its names."""
    if not "".join(top).strip():
        raise InputError(f"{path} is empty.")
    wanted = {_key(column) for column in columns}
    options = []
    for (index, line), delimiter in itertools.product(enumerate(top), DELIMITERS):
        with contextlib.suppress(csv.Error):
            names = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
            found = len(wanted & set(map(_key, names)))
            options.append((found, len(names) > 1, -index, len(names), delimiter, names))
    if not options:
        raise InputError(f"{path} has no header line.")
    _, _, index, _, delimiter, names = max(options)
    header = [_key(name) for name in names]
    for column in columns:
        if _key(column) not in header:
            present = ", ".join(repr(name.strip()[:40]) for name in names[:50])
            raise InputError(
                f"{path} has no column {column!r}. Its columns are {present}. Choose with "
                "--time-column, --cell-column and --service-column."
            )
        if header.count(_key(column)) > 1:
            raise InputError(f"{path}, line {1 - index}: two columns are named {column!r}.")
    return 1 - index, delimiter, header


def _key(name: str) -> str:
    return " ".join(name.replace("_", " ").split()).casefold()
