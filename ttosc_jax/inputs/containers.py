"""From names and globs to the files within any compression and archives, as streams.

Nothing is unpacked by its name. What has to be read from its end waits in a temporary file.
"""

import bz2
import collections
import contextlib
import functools
import glob
import gzip
import hashlib
import io
import lzma
import math
import os
import re
import shutil
import tarfile
import tempfile
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from ttosc_jax.core.errors import InputError, some

# A file may expand to this many bytes, or to so many times its size if that is more.
ANY_MAY_REACH, MOST_EXPANSION = 2**28, 250
# Likewise for its lines, since a blank one takes as long to read as a request does.
ANY_MAY_HAVE_LINES, MOST_LINES_A_BYTE = 2**21, 10
DEEPEST, HEAD_BYTES = 5, 2**16
ZIP = (b"PK\x03\x04", b"PK\x05\x06")
COMPRESSIONS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", lambda raw: gzip.GzipFile(fileobj=raw)),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P)", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ\x00", lzma.LZMAFile),
    "zstd": (
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        lambda raw: pa.CompressedInputStream(pa.PythonFile(raw, "r"), "zstd"),
    ),
}
SYSTEM_FILE = re.compile(
    r"(.*/)?(__MACOSX/.*|\.[^/]*|~\$[^/]*|thumbs\.db|desktop\.ini|_success|[^/]*\.(md5|sha\d*|crc)"
    r"|(readme|licen[cs]e|copying|(md5|sha\d+)sums?)(\.\w+)?)",
    re.IGNORECASE,
)
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)


class Source(NamedTuple):
    path: str  # of a member, ARCHIVE/NAME
    raw: Any  # buffered bytes
    packing: tuple[str, ...]  # from the outside in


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


def sources(paths: Sequence[str], skipped: dict[str, str], kin: Any = None) -> Iterator[Source]:
    """Each is to be read before the next is asked for. `skipped` gains the others, with the cause.

    Two with the same content are one, unless `kin` of their paths differs.
    """
    firsts, any_read = dict[Any, list[tuple[str, int, str]]](), False
    digests = functools.cache(
        lambda path: [hashlib.file_digest(x.raw, "sha256").digest() for x in _within(path)]
    )
    for path in paths:
        for number, source in enumerate(_within(path)):
            head, name = source.raw.peek(HEAD_BYTES), source.path.replace(os.sep, "/")
            if (len(paths) > 1 or source.path != path) and SYSTEM_FILE.fullmatch(name):
                skipped[source.path] = "a system file"
                continue
            if len(head) < HEAD_BYTES and not head.strip(b" \t\r\n\0\xef\xbb\xbf\xff\xfe"):
                skipped[source.path] = "empty"
                continue
            # Only files that begin alike are read twice, which a pipe cannot be.
            key = (hashlib.sha256(head).digest(), kin and kin(source.path))
            alike = firsts.setdefault(key, []) if os.path.isfile(path) else []
            twins = (label for at, n, label in alike if digests(at)[n] == digests(path)[number])
            if twin := next(twins, None):
                skipped[source.path] = f"the same as {twin}"
                warnings.warn(
                    f"{source.path} is the same as {twin}, and counts once.", stacklevel=1
                )
                continue
            alike.append((path, number, source.path))
            any_read = True
            yield source
    if not any_read:
        raise InputError(f"{some(paths, 5, str)} is empty.")


@contextlib.contextmanager
def seekable(raw: Any) -> Iterator[Any]:
    if raw.seekable():
        yield raw
        return
    with tempfile.TemporaryFile(buffering=HEAD_BYTES) as copy:
        shutil.copyfileobj(raw, copy)
        copy.seek(0)
        yield copy


class _Allowance:
    """What one file may expand to, for as much of it as has been read."""

    def __init__(self, path: str, raw: Any) -> None:
        self._path, self._raw = path, raw
        self._size = os.path.getsize(path) if os.path.isfile(path) else math.inf
        # By depth, since each layer holds the next.
        self._bytes, self._lines = collections.Counter[int](), collections.Counter[int]()

    def foresee(self, depth: int, size: int) -> None:
        self._check(self._bytes[depth] + size, 0, self._size)

    def spend(self, depth: int, content: bytes) -> None:
        self._bytes[depth] += len(content)
        self._lines[depth] += content.count(b"\n") or content.count(b"\r")
        read = self._raw.tell() if self._size < math.inf else math.inf
        self._check(self._bytes[depth], self._lines[depth], read)

    def _check(self, size: int, lines: int, packed: float) -> None:
        for found, least, ratio, what in (
            (size, ANY_MAY_REACH, MOST_EXPANSION, "bytes"),
            (lines, ANY_MAY_HAVE_LINES, MOST_LINES_A_BYTE, "lines"),
        ):
            if found > max(least, ratio * packed):
                raise InputError(
                    f"{self._path} expands past the limit of {ratio} {what} for each of its bytes. "
                    "If it is sound, unpack it yourself."
                )


class _Unpacked(io.RawIOBase):
    """A stream whose damage and growth end in a message."""

    def __init__(self, stream: Any, label: str, packing: tuple[str, ...], left: _Allowance) -> None:
        self._stream, self._label, self._packing, self._left = stream, label, packing, left

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with _damage(self._label, self._packing[-1]):
            content = self._stream.read(len(buffer))
        self._left.spend(len(self._packing), content)
        buffer[: len(content)] = content
        return len(content)


def _within(path: str) -> Iterator[Source]:
    try:
        with open(path, "rb", HEAD_BYTES) as raw:
            yield from _leaves(Source(path, raw, ()), _Allowance(path, raw))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _leaves(source: Source, left: _Allowance) -> Iterator[Source]:
    (path, raw, packing), head = source, source.raw.peek(HEAD_BYTES)
    if len(packing) > DEEPEST:
        raise InputError(f"{path} is packed more than {DEEPEST} times over.")

    def inner(label: str, stream: Any, kind: str) -> Iterator[Source]:
        unpacked = _Unpacked(stream, label, (*packing, kind), left)
        member = Source(label, io.BufferedReader(unpacked, HEAD_BYTES), (*packing, kind))
        return _leaves(member, left)

    if kind := next((k for k, (magic, _) in COMPRESSIONS.items() if re.match(magic, head)), None):
        yield from inner(path, COMPRESSIONS[kind][1](raw), kind)
    elif head[257:263] in (b"ustar\0", b"ustar "):
        with _damage(path, "tar"), tarfile.open(fileobj=raw, mode="r|") as tar:
            for file in filter(tarfile.TarInfo.isfile, tar):
                left.foresee(len(packing) + 1, file.size)
                yield from inner(f"{path}/{file.name}", tar.extractfile(file), "tar")
            # Python takes an archive that was cut between two members for a whole one.
            if tar.fileobj.tell() - tar.offset < tarfile.BLOCKSIZE:
                raise EOFError("it ends too early")
            while raw.read(HEAD_BYTES):  # up to the checksum of any compression
                pass
    elif head.startswith(ZIP):
        with seekable(raw) as whole, _open_zip(path, whole) as archive:
            members = [entry for entry in archive.infolist() if not entry.is_dir()]
            left.foresee(len(packing) + 1, sum(x.file_size for x in members))
            if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()):
                whole.seek(0)
                yield Source(path, whole, packing)
                return
            for entry in members:
                try:
                    stream = archive.open(entry)
                except (RuntimeError, *DAMAGE) as error:
                    fault = "it needs a password" if entry.flag_bits & 1 else error
                    raise InputError(f"Cannot read {path}/{entry.filename}: {fault}.") from None
                yield from inner(f"{path}/{entry.filename}", stream, "zip")
    else:
        yield source


def _open_zip(path: str, raw: Any) -> zipfile.ZipFile:
    try:
        return zipfile.ZipFile(raw)
    except (NotImplementedError, ValueError, *DAMAGE) as error:
        raise InputError(f"{path} is not a readable xlsx workbook or zip file: {error}.") from None


@contextlib.contextmanager
def _damage(path: str, kind: str) -> Iterator[None]:
    try:
        yield
    except (*DAMAGE, pa.ArrowException) as error:
        raise InputError(f"{path} is a damaged {kind} file: {error}.") from None
