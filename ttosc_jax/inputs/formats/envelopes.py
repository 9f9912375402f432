"""Log lines inside the envelope of Docker, of a CRI runtime, or of a shipper such as Fluent Bit."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from ttosc_jax.inputs.formats.access_logs import FORMS, shortened
from ttosc_jax.inputs.formats.split_lines import Joiner, Part, cri_parts
from ttosc_jax.inputs.names import USUAL
from ttosc_jax.inputs.rows import header_key

# The keys under which an envelope holds its line.
CONTENT = ("log", "message", "MESSAGE", "line")
# And those that tell apart the writers whose parts may alternate.
SOURCES = ("stream", "source", "container_id", "container_name", "CONTAINER_ID", "kubernetes")
# Docker cuts at 16 KiB, and older runtimes from here on.
SHORTEST_PART = 2**12
# Caddy's console format: the time, the level, the logger, a message and JSON.
CONSOLE = re.compile(r"(\d[^\t]{9,40})\t[^\t]{4,20}\t([\w.-]+)\t[^\t]*\t\{(?= ?\")")
_patterns = [re.compile(pattern) for form in FORMS.values() for pattern in form]


def plain_lines(lines: Iterable[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """Numbered lines: whole, without a runtime's prefixes, and with Caddy's console as JSON."""
    for part in Joiner(fields_of).to_the_end(cri_parts(lines)):
        yield part.number, _as_json(part.text)


def _as_json(line: str) -> str:
    if not (found := CONSOLE.match(line)):
        return line
    return json.dumps({"ts": found[1], "logger": found[2]})[:-1] + "," + line[found.end() :]


def whole_records(records: Iterable[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
    """Numbered envelopes, with the parts of each long line joined."""

    def parts() -> Iterator[Part]:
        ends_lines = False
        for number, record in records:
            if not (key := _content(record or {})):
                yield Part(number, "none", "", False, record)
                continue
            text, mark = record[key], record.get("_p", record.get("logtag"))
            if mark is not None:
                goes_on = mark == "P"
            elif "partial_message" in record or "CONTAINER_PARTIAL_MESSAGE" in record:
                goes_on = (
                    str(record.get("partial_last", record.get("CONTAINER_PARTIAL_LAST"))).lower()
                    != "true"
                )
            else:
                # Docker ends only a line's last part with a newline, but a shipper strips them all.
                ends_lines |= text.endswith("\n")
                goes_on = len(text) >= SHORTEST_PART and not text.endswith("\n")
                goes_on = goes_on and (ends_lines or not fields_of(text))
            yield Part(number, repr([record.get(x) for x in SOURCES]), text, goes_on, record)

    for part in Joiner(fields_of).to_the_end(parts()):
        key = _content(part.envelope or {})
        yield part.number, part.envelope | {key: part.text} if key else part.envelope


def _content(record: dict[str, Any]) -> str | None:
    return next((key for key in CONTENT if isinstance(record.get(key), str)), None)


def is_remark(record: dict[str, Any]) -> bool:
    """Caddy describes a failed request once more, under another logger."""
    logger = str(record.get("logger"))
    return (
        "request" in record
        and logger.startswith("http.")
        and not logger.startswith("http.log.access")
    )


def is_envelope(record: dict[str, Any]) -> bool:
    """Not if it names a service itself: then the line is only one more field."""
    return not {*map(header_key, record)} & {*USUAL["service"]} and bool(opened(record))


def opened(record: dict[str, Any]) -> dict[str, Any] | None:
    """The fields of its line, and its own under `envelope`. None if the line is no request."""
    key = _content(record)
    fields = key and fields_of(record[key])
    return fields and fields | {"envelope": {k: x for k, x in record.items() if k != key}}  # type: ignore[return-value]


def fields_of(line: str) -> dict[str, Any] | None:
    """Of a line in JSON, or of a server's access log."""
    if (line := _as_json(line.strip())).startswith("{"):
        try:
            return json.loads(line)
        except (ValueError, RecursionError):
            return None
    matches = map(re.Pattern.match, _patterns, [shortened(line)] * len(_patterns))
    found = next(filter(None, matches), None)
    # A server's name here is the one behind the proxy, and so no cell.
    return found and {k: x for k, x in found.groupdict().items() if k != "server"}
