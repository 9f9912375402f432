"""JSON objects: one a line, in an array, or in the one list of a reply. Nested keys are dotted.

A key may first appear anywhere, so one pass finds the keys while the objects wait in a file.
"""

import itertools
import json
import re
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.formats import envelopes, saved_replies
from ttosc_jax.inputs.numbers import Typed
from ttosc_jax.inputs.rows import (
    HEADER_WITHIN,
    LONGEST_LINE,
    SAMPLE_ROWS,
    Chunk,
    Table,
    Wanted,
    check_length,
    header_key,
    in_chunks,
)
from ttosc_jax.inputs.text import Text, without_remarks

MOST_KEYS, DEEPEST, LONGEST_OBJECT = 100_000, 20, 2**27
BETWEEN = re.compile(r"[\s,\[\]]*")
# Numbers stay as they were written.
_decode = json.JSONDecoder(parse_int=Typed, parse_float=Typed, parse_constant=str).decode
_plain = json.JSONDecoder()

# A line's number, the object's text, and the object, or None if it is broken.
Record = tuple[int, str, Any]


def json_table(text: Text, wanted: Wanted) -> Table | None:
    start = "".join("".join(without_remarks(line[:200]) for line in text.top).split())
    lines = [x for _, x in envelopes.plain_lines(enumerate(text.top)) if without_remarks(x).strip()]
    objects = sum(line[0] == "{" and bool(_object(line.rstrip(", \n"))) for line in lines)
    is_json = start.startswith(('{"', '[{"', "{}", "[{}", "[]"))
    # A container's output begins with its server's remarks.
    if not is_json and (not objects or 2 * objects < len(lines) - HEADER_WITHIN):
        return None
    by_line = not is_json or (start[0] == "{" and len(lines[0]) < LONGEST_LINE and objects > 0)
    records = (_by_line if by_line else _scanned)(text)
    top = list(itertools.islice(records, SAMPLE_ROWS))
    if len(top) == 1 and (lone := top[0][2]):
        if series := saved_replies.range_table(text.path, lone, text.facts):
            return series
        top = _listed(text.path, top[0], wanted)
    records = itertools.chain(top, records)
    whole = envelopes.whole_records((number, x) for number, _, x in top[:SAMPLE_ROWS])
    if is_wrapped := any(x and envelopes.is_envelope(x) for _, x in whole):
        records = _opened(records)
    spool = text.keep(tempfile.SpooledTemporaryFile(2**24, "w+", encoding="utf-8"))  # noqa: SIM115
    keys, first = dict[str, None](), list[dict]()
    for number, written, value in records:
        value = None if value and envelopes.is_remark(value) else value
        spool.write(f"{number} {'' if value is None else written}\n")
        keys.update(dict.fromkeys(_flat(value or {})))
        if len(keys) > MOST_KEYS:
            raise InputError(f"{text.path} has over {MOST_KEYS:,} different keys.")
        if value and len(first) < SAMPLE_ROWS:
            first.append(_flat(_decode(written)))
    if not keys:
        raise InputError(f"{text.path} is empty: its JSON holds no object with a key.")
    spellings: dict[str, list[str]] = {}
    for key in keys:
        spellings.setdefault(header_key(key), []).append(key)
    columns = list(spellings.values())

    def rows(positions: Sequence[int]) -> Iterator[tuple[int, list[str] | None]]:
        chosen = [(columns[i], table.absent.get(i, "")) for i in positions]
        spool.seek(0)
        for line in spool:
            number, written = line.split(" ", 1)
            value = _flat(_decode(written)) if written.strip() else None
            # The added field keeps an object without any wanted key from passing as an empty row.
            yield int(number), None if value is None else [*(_text(value, *x) for x in chosen), "."]

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        return in_chunks(rows(positions), len(positions) + 1, range(len(positions)), typed=True)

    text.facts["format"] = "JSON Lines" if by_line else "JSON"
    sample = [[_text(value, each, "") for each in columns] for value in first]
    header = [_printable(each[0]) for each in columns]
    table = Table(text.path, header, chunks, text.facts, sample)
    table.has_other_lines = is_wrapped or not is_json or "logger" in keys
    table.guesses += ["Each line is read from within its envelope."] * is_wrapped
    return table


def _object(line: str) -> Any:
    try:
        value = _plain.decode(line)
    except (ValueError, RecursionError):
        return None
    return value if isinstance(value, dict) else None


def _by_line(text: Text) -> Iterator[Record]:
    def lines() -> Iterator[tuple[int, str]]:
        for number, line in enumerate(text.lines(), 1):
            check_length(text.path, number, line)
            yield number, line

    for number, line in envelopes.plain_lines(lines()):
        if line := without_remarks(line).strip().removesuffix(","):
            if (value := _object(line)) is None and '}{"' in line:  # a writer left no newline
                yield from ((number, x, _object(x)) for x in re.split(r'(?<=\})(?=\{")', line))
            else:
                yield number, line, value


def _scanned(text: Text) -> Iterator[Record]:
    """Objects that follow each other, with or without the brackets and commas of arrays."""
    held, at, line, opened = without_remarks("".join(text.top)), 0, 1, 0
    while True:
        gap = BETWEEN.match(held, at)[0]  # type: ignore[index]
        at, line = at + len(gap), line + gap.count("\n")
        opened += gap.count("[") - gap.count("]")
        try:
            value, end = _plain.raw_decode(held, at)
        except (ValueError, RecursionError) as error:
            rest = held[at:]
            if len(rest) < LONGEST_OBJECT and (more := text.block(len(rest))):
                held, at = rest + without_remarks(more), 0
                continue
            if not rest and not opened:
                return
            line += held.count("\n", at, getattr(error, "pos", at))
            fault = (
                getattr(error, "msg", "it is too deep or too large") if rest else "it is cut off"
            )
            raise InputError(f"{text.path}, line {line} is not valid JSON: {fault}.") from None
        written = held[at:end]
        yield line, written.replace("\n", " "), value if isinstance(value, dict) else None
        at, line = end, line + written.count("\n")


def _listed(path: str, lone: Record, wanted: Wanted) -> list[Record]:
    """A reply stands for its rows. Any other lone object stands for its list of objects, if those
    have more of the wanted keys.
    """
    if (rows := saved_replies.records_of(path, lone[2])) is None:
        fields = _flat(lone[2])
        lists = [x for x in fields.values() if isinstance(x, list) and x and isinstance(x[0], dict)]
        rows = max(lists, key=lambda x: wanted.score([*_flat(x[0])]), default=None)
        if not rows or wanted.score([*_flat(rows[0])]) <= wanted.score([*fields]):
            return [lone]
    return [(lone[0], json.dumps(x), x if isinstance(x, dict) else None) for x in rows]


def _opened(records: Iterator[Record]) -> Iterator[Record]:
    for number, record in envelopes.whole_records((number, x) for number, _, x in records):
        fields = record and envelopes.opened(record)
        yield number, json.dumps(fields), fields or None


def _flat(value: dict, depth: int = 0) -> dict:
    if dict not in map(type, value.values()) or depth == DEEPEST:
        return value
    flat: dict[str, Any] = {}
    for key, inner in value.items():
        if isinstance(inner, dict):
            flat |= {f"{key}.{name}": x for name, x in _flat(inner, depth + 1).items()}
        else:
            flat[key] = inner
    return flat


def _text(value: dict, spellings: list[str], absent: str) -> str:
    for key in spellings:
        if isinstance(found := value.get(key), str):
            return _printable(found)
        if found is not None:  # it then fails as a number, and is not taken for a blank
            return json.dumps(found)
    return "" if any(key in value for key in spellings) else absent


def _printable(text: str) -> str:
    return text if text.isascii() else text.encode(errors="replace").decode()
