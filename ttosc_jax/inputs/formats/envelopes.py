"""Log lines inside the envelope of Docker, of a CRI runtime, or of a shipper such as Fluent Bit."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ttosc_jax.inputs.formats.access_logs import FORMS
from ttosc_jax.inputs.formats.request_lines import PREFIX
from ttosc_jax.inputs.names import USUAL
from ttosc_jax.inputs.rows import LONGEST_LINE, header_key

# The keys under which an envelope holds its line.
CONTENT = ("log", "message", "MESSAGE", "line")
# The request stands early in a line, and a long rest would only slow the patterns.
MATCHED = 2000
_prefix = re.compile(PREFIX)
_patterns = [re.compile(pattern) for form in FORMS.values() for pattern in form]


def without_prefixes(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Numbered lines. A CRI runtime cuts a long one into parts, and marks all but the last P."""
    held = dict[str, str]()
    for number, line in lines:
        if line.startswith("{") or not (prefix := _prefix.match(line)) or not prefix[0]:
            yield number, line
            continue
        *_, stream, mark = ["", *prefix[0].split()]
        whole = held.pop(stream, "") + line[prefix.end() :].rstrip("\n")
        if mark == "P" and len(whole) < LONGEST_LINE:
            held[stream] = whole
        else:
            yield number, whole


def is_envelope(record: dict[str, Any]) -> bool:
    """Not if it names a service itself: then the line is only one more field."""
    return not {*map(header_key, record)} & {*USUAL["service"]} and bool(opened(record))


def opened(record: dict[str, Any]) -> dict[str, Any] | None:
    """The fields of its line, and its own under `envelope`. None if the line is no request."""
    key = next((key for key in CONTENT if isinstance(record.get(key), str)), None)
    fields = key and fields_of(record[key])
    return fields and fields | {"envelope": {k: x for k, x in record.items() if k != key}}  # type: ignore[return-value]


def fields_of(line: str) -> dict[str, Any] | None:
    """Of a line in JSON, or of a server's access log."""
    if (line := line.strip()).startswith("{"):
        try:
            return json.loads(line)
        except (ValueError, RecursionError):
            return None
    matches = (pattern.match(line[:MATCHED]) for pattern in _patterns)
    found = next(filter(None, matches), None)
    # A server's name here is the one behind the proxy, and so no cell.
    return found and {k: x for k, x in found.groupdict().items() if k != "server"}


def is_cut(record: dict[str, Any]) -> bool:
    """Docker cuts a line at 16 KiB, and only the last part ends in a newline."""
    line = record.get("log")
    return isinstance(line, str) and 2**12 <= len(line) < LONGEST_LINE and line[-1] != "\n"
