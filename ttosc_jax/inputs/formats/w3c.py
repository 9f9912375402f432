"""The W3C extended log format, of IIS and CloudFront. `#Fields:` may change within a file."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ttosc_jax.inputs.formats import request_lines
from ttosc_jax.inputs.rows import Chunk, Table, Wanted
from ttosc_jax.inputs.text import Text

FIELDS, DATE = "#Fields:", re.compile(r"#(?:Start-)?Date: *(\S+)")
# What each of our columns is made of, best first.
PATHS, HOSTS = ("cs-uri-stem", "cs-uri"), ("x-host-header", "cs-host", "cs(host)")
MADE_OF = {"service": PATHS, "path": PATHS, "host": HOSTS}


def w3c_table(text: Text, _: Wanted) -> Table | None:
    named = [line[len(FIELDS) :].split() for line in text.top if line.startswith(FIELDS)]
    if not named:
        return None
    others = [name for name in named[0] if name.lower() not in ("date", "time", *MADE_OF)]
    header = ["time", *MADE_OF, *others]

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        names, fields, date = [header[i].lower() for i in positions], named[0], ""
        table.guesses += [request_lines.SERVICE_GUESS] * ("service" in names)
        for numbers, lines in request_lines.line_blocks(text):
            directives = np.flatnonzero(pc.starts_with(lines, "#").to_numpy(zero_copy_only=False))
            for first, end in zip([0, *directives + 1], [*directives, len(lines)], strict=True):
                if first < end:
                    yield _entries(numbers[first:end], lines[first:end], fields, date, names)
                line = lines[end].as_py() if end < len(lines) else ""
                fields = line[len(FIELDS) :].split() if line.startswith(FIELDS) else fields
                date = match[1] if (match := DATE.match(line)) else date

    text.facts["format"] = "W3C extended log"
    return (
        table := Table(
            text.path, header, chunks, text.facts, [], is_access_log=True, has_other_lines=True
        )
    )


def _entries(
    numbers: np.ndarray, lines: Any, fields: list[str], date: str, names: Sequence[str]
) -> Chunk:
    lines, fields = pc.utf8_trim_whitespace(lines), [field.lower() for field in fields]
    if "\t" in lines[0].as_py():
        split = pc.split_pattern(lines, "\t")
    else:
        if pc.any(pc.match_substring(lines, ' "')).as_py():  # a quoted field may hold spaces
            lines = pa.array(re.sub(r'(?<= )"(?:[^"]|"")*"', _joined, x) for x in lines.to_pylist())
        split = pc.ascii_split_whitespace(lines)
    fits = pc.list_value_length(split).to_numpy() == len(fields)
    split = split.filter(fits)

    def field(*options: str, otherwise: str = "") -> Any:
        name = next((name for name in options if name in fields), None)
        return (
            pc.list_element(split, fields.index(name)) if name else pa.repeat(otherwise, len(split))
        )

    def column(name: str) -> Any:
        if name == "time":
            return pc.binary_join_element_wise(field("date", otherwise=date), field("time"), " ")
        made = {"service": request_lines.services, "host": request_lines.hosts}
        values = field(*MADE_OF.get(name, [name]))
        return made[name](values) if name in made else values

    return Chunk(numbers[fits], list(map(column, names)), numbers[~fits].tolist())


def _joined(quoted: re.Match[str]) -> str:
    return quoted[0][1:-1].replace(" ", "+") or "-"
