"""What access logs share: the lines of a text as an array, and the service that a request names."""

import re
from collections.abc import Collection, Iterator
from typing import Any
from urllib.parse import unquote_to_bytes

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ttosc_jax.inputs.rows import LONGEST_LINE, check_length
from ttosc_jax.inputs.text import Text

SERVICE_GUESS = "The service is the first segment of the path (--service-column)."
# A proxy's client names the host too. Without a path, as in CONNECT or OPTIONS *, nothing matches.
TARGET = r"(?:[A-Za-z]+://[^/ ]*|/)/*(?P<x>[^/?# ]*)"
ORIGIN = r"^[^ ]+ [A-Za-z]+://(?P<x>[^/? ]*)"
# What a CRI runtime, `kubectl logs` or `docker compose logs` puts before a line.
PREFIX = r"(?:\[pod/[^\]]*\] |[\w.-]+ +\| )?(?:\d{4}-\d\d-\d\dT[^ ]+ (?:std(?:out|err) [FP] )?)?"
CRI = r"^\d{4}-[^ ]+ std(?:out|err) [FP] "
# A path, a URL or a request line.
PATH = r"([A-Z-]+ +)?(/|[A-Za-z]+://).*"
# How nginx, Apache and others write a byte that would break the line.
ESCAPE = re.compile(r"\\x([0-9A-Fa-f]{2})|\\([\\\"])")


def line_blocks(text: Text) -> Iterator[tuple[np.ndarray, Any]]:
    """The numbers and the text of the lines that are not empty."""
    block, before = "".join(text.top) + text.block(), 0
    while block:
        # A log that was truncated under its writer begins with zeros.
        whole = pa.array([block.replace("\0", "").removesuffix("\n")])
        lines = pc.split_pattern(whole, "\n").flatten()
        # A runtime may cut a line just after a space.
        lines = pc.ascii_rtrim_whitespace(lines) if not re.search(CRI, block[:99]) else lines
        length = pc.binary_length(lines).to_numpy()
        for row in np.flatnonzero(length >= LONGEST_LINE)[:1]:
            check_length(text.path, before + row + 1, lines[row].as_py())
        yield (
            before + 1 + np.flatnonzero(length),
            lines if length.all() else lines.filter(length > 0),
        )
        block, before = text.block(), before + len(lines)


def matched(texts: Any, pattern: str) -> Any:
    """The one group of `pattern`, or null."""
    return pc.extract_regex(texts, pattern).flatten()[0]


def services(texts: Any, before: str = "^") -> Any:
    """The first segment of each path, which follows the pattern `before`; `/` for the root."""
    return renamed(matched(texts, before + TARGET), lambda name: _unescaped(name) or "/")


def services_in_field(texts: Any, kept: Collection[str]) -> Any:
    """As `services`. What is no path, or is among the `kept` names, stays as it is."""
    texts = pc.utf8_trim_whitespace(texts)
    found = services(texts, "^(?:[A-Z-]+ +)?")
    plain = pc.and_(pc.equal(found, ""), pc.invert(pc.match_substring(texts, " ")))
    listed = pc.is_in(texts, pa.array(kept, pa.string()))
    return pc.if_else(pc.or_(plain, listed), texts, found)


def hosts(texts: Any) -> Any:
    """Without the port."""
    return renamed(texts, lambda name: re.sub(r"(?<=[^:]):\d+$", "", name).lower())


def renamed(texts: Any, rename: Any) -> Any:
    encoded = texts.dictionary_encode()
    names = pa.array(map(rename, encoded.dictionary.to_pylist()), pa.string())
    return names.take(encoded.indices).fill_null("")


def _unescaped(name: str) -> str:
    if "%" not in name and "\\" not in name:
        return name
    try:
        plain = unquote_to_bytes(ESCAPE.sub(lambda x: x[2] or f"%{x[1]}", name)).decode()
    except UnicodeError:
        return name
    return plain if plain.isprintable() else name
