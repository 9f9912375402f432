"""Servers' logs with a fixed form of line. A further one is an entry in `FORMS`."""

import re
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ttosc_jax.inputs.formats import request_lines
from ttosc_jax.inputs.formats.delimited import header_score
from ttosc_jax.inputs.formats.split_lines import Joiner, Part, cri_parts
from ttosc_jax.inputs.rows import Chunk, Table, Wanted
from ttosc_jax.inputs.text import Text

QUOTED = r'(?:[^"\\]|\\.)*'
REQUEST = rf'"(?P<request>{QUOTED})"'
STAMP = r"\[(?P<time>\d\d/[A-Za-z]{3}/\d{4}:[^\]]*)\]"
COMMON = rf"{STAMP} {REQUEST} (?P<status>[0-9-]+) "
HAPROXY = (
    rf"(?P<client>[^ ]+):\d+ {STAMP} (?P<frontend>[^ ]+) (?P<backend>[^ /]+)/(?P<server>[^ ]+) "
    r"[-+0-9/]+ (?P<status>[-+0-9]+) "
)
ENVOY = rf"^{request_lines.PREFIX}\[(?P<time>\d{{4}}-[^\]]*)\] {REQUEST} (?P<status>\d+) "
# A line takes the first pattern that fits it. The usual one comes first, and needs no going back.
FORMS = {
    "Common or Combined log": (
        rf"^(?P<client>[^ ]+) [^ ]+ [^ ]+ {COMMON}",
        rf"^(?P<host>[^ ]+) (?P<client>[0-9A-Fa-f.:]+) [^ ]+ [^ ]+ {COMMON}",
        rf"^.*? {COMMON}",
        rf'^.*? {STAMP} "(?P<request>.*?)" (?P<status>\d{{3}}) [0-9-]',
    ),
    "HAProxy log": (
        rf'^(?:.*? )?{HAPROXY}[^"]*"(?P<request>.*)"',
        # HAProxy cuts a long line. That does no harm once the first segment is whole.
        rf'^(?:.*? )?{HAPROXY}[^"]*"(?P<request>[^ ]+ (?:\w+://[^/]*)?/[^/? ]+[/? ].*)',
    ),
    "Envoy log": (rf'{ENVOY}.*" "(?P<host>[^"]*)" "(?P<upstream>[^"]*)"', ENVOY),
    "Nginx Proxy Manager log": (
        rf"^{request_lines.PREFIX}{STAMP} (?:.*? )?(?P<status>\d{{3}}) - [A-Z-]+ [a-z]+ "
        rf"(?P<host>[^ ]*) {REQUEST} \[Client (?P<client>[^\]]*)\]",
    ),
    "AWS load balancer log": (
        r"^(?:[a-z0-9]+ )?(?P<time>\d{4}-\d\d-\d\dT[^ ]+) (?P<balancer>[^ ]+) (?P<client>[^ ]+) "
        rf"(?P<target>[^ ]+) (?:[-0-9.]+ ){{3}}(?P<status>[-0-9]+) (?:[-0-9]+ ){{3}}{REQUEST}",
    ),
}
GROUP = re.compile(r"\(\?P<(\w+)>")
# The fields that are made of others.
NEEDS = {"service": ("request",), "path": ("request",), "host": ("host", "request")}
PARTS, MATCHED, SHORTEST_RECORD = 4, 2000, 50


def access_table(text: Text, wanted: Wanted) -> Table | None:
    first, blocks = text.top, request_lines.line_blocks(text)
    if any(re.search(request_lines.CRI, line[:99]) for line in first):
        first = [x.text for x in Joiner(is_request).to_the_end(cri_parts(enumerate(first)))]
        blocks = _rejoined(blocks)
    top = pa.array([shortened(line.strip("\0\n")) for line in first], pa.string())
    fits = {
        name: pc.sum(
            pc.match_substring_regex(top, "|".join(_keeping(x, ()) for x in options))
        ).as_py()
        for name, options in FORMS.items()
    }
    form = max(fits, key=fits.__getitem__)
    if not fits[form] or header_score(text, wanted) > 1:  # a table may quote such lines
        return None
    patterns = FORMS[form]
    header = [*dict.fromkeys(["time", *NEEDS, *GROUP.findall("".join(patterns))])]

    def read(numbers: np.ndarray, lines: Any, names: Sequence[str]) -> Chunk:
        groups = {group for name in names for group in NEEDS.get(name, [name])}
        found, fields, numbers_left = _extracted(numbers, lines, patterns, groups)
        if form == "HAProxy log" and "request" in fields:  # it writes a quote as #22
            fields["request"] = pc.replace_substring_regex(
                fields["request"], "#([0-9A-F]{2})", r"%\1"
            )
        return Chunk(
            found,
            [_column(name, fields) for name in names],
            [*numbers_left.tolist(), *_run_on(numbers, lines)],
        )

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        names = [header[i] for i in positions]
        table.guesses += [request_lines.SERVICE_GUESS] * ("service" in names)
        with ThreadPoolExecutor(PARTS) as pool:
            for numbers, lines in blocks:
                size = len(lines) // PARTS + 1
                parts = [slice(i, i + size) for i in range(0, len(lines), size)]
                jobs = [pool.submit(read, numbers[part], lines[part], names) for part in parts]
                yield Chunk.joined([job.result() for job in jobs], len(names))

    text.facts["format"] = form
    return (
        table := Table(
            text.path, header, chunks, text.facts, [], is_access_log=True, has_other_lines=True
        )
    )


def shortened(line: str) -> str:
    """The request begins early, and a long query or cookie would only slow the patterns."""
    return (
        line
        if len(line) < MATCHED
        else re.sub(r"([^ ]{300})[^ ]+([^ ]{9})", r"\1\2", line)[:MATCHED]
    )


def is_request(line: str) -> bool:
    line = shortened(line)
    return any(re.match(pattern, line) for form in FORMS.values() for pattern in form)


def _rejoined(blocks: Iterator[tuple[np.ndarray, Any]]) -> Iterator[tuple[np.ndarray, Any]]:
    """A CRI runtime's lines. Only a block that has parts goes through Python."""
    joiner = Joiner(is_request)

    def block(parts: list[Part]) -> tuple[np.ndarray, Any]:
        return np.array([x.number for x in parts], int), pa.array(
            [x.text for x in parts], pa.string()
        )

    for numbers, lines in blocks:
        if joiner.held or pc.any(pc.match_substring_regex(lines, "^[^ ]+ std(out|err) P ")).as_py():
            numbered = zip(numbers.tolist(), lines.to_pylist(), strict=True)
            numbers, lines = block([*joiner.joined(cri_parts(numbered))])
        yield numbers, lines
    yield block([*joiner.held.values()])


def _run_on(numbers: np.ndarray, lines: Any) -> list[int]:
    """A line's number for each further record on it, as when a writer left no newline."""
    length = pc.binary_length(lines).to_numpy()
    long = np.flatnonzero(length >= length.min() + SHORTEST_RECORD)
    long = long[pc.count_substring(lines.take(long), '] "').to_numpy() > 1]
    more = pc.count_substring_regex(lines.take(long), r':\d\d:\d\d[^ \]]*( [-+]\d+)?\] "[A-Z]+ ')
    return np.repeat(numbers[long], (more.to_numpy() - 1).clip(0)).tolist()


def _keeping(pattern: str, groups: Any) -> str:
    """Each group that is captured costs time."""
    return GROUP.sub(lambda match: match[0] if match[1] in groups else "(?:", pattern)


def _extracted(
    numbers: np.ndarray, lines: Any, patterns: Sequence[str], groups: set[str]
) -> tuple[np.ndarray, dict[str, Any], np.ndarray]:
    """The lines that fit, their fields, and the lines that do not."""
    found, parts = [], {group: list[Any]() for group in groups}
    for pattern in patterns:
        match = pc.extract_regex(lines, _keeping(pattern, groups | {"time"}))
        fits = match.is_valid().to_numpy(zero_copy_only=False)
        match, names = match.filter(fits), [field.name for field in match.type]
        for group, pieces in parts.items():
            pieces.append(match.field(group) if group in names else pa.repeat("", len(match)))
        found.append(numbers[fits])
        numbers, lines = numbers[~fits], lines.filter(~fits)
        if not len(lines):
            break
    return np.concatenate(found), {k: pa.concat_arrays(x) for k, x in parts.items()}, numbers


def _column(name: str, fields: dict[str, Any]) -> Any:
    if name == "service":
        return request_lines.services(fields["request"], "^(?:[A-Z-]+ +)?")
    if name == "path":
        path = r"^(?:[A-Z-]+ +)?(?:[A-Za-z]+://[^/ ]*)?(?P<x>/[^?# ]*)"
        return request_lines.matched(fields["request"], path).fill_null("")
    if name == "host":
        asked = request_lines.matched(fields["request"], request_lines.ORIGIN)
        return request_lines.hosts(pc.coalesce(asked, fields["host"]))
    return fields[name]
