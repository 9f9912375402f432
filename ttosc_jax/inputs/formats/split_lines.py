"""Joins the long lines that a container runtime has cut into parts, and loses none on the way."""

import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from ttosc_jax.inputs.formats.request_lines import PREFIX
from ttosc_jax.inputs.rows import LONGEST_LINE

_prefix = re.compile(PREFIX)


class Part(NamedTuple):
    number: int  # of its line in the file
    stream: str
    text: str
    goes_on: bool
    envelope: Any = None


class Joiner:
    """Parts whose rest never comes are given as they are, so that they are counted."""

    def __init__(self, is_request: Callable[[str], Any]) -> None:
        self._is_request, self.held = is_request, dict[str, Part]()

    def joined(self, parts: Iterable[Part]) -> Iterator[Part]:
        for part in parts:
            if before := self.held.pop(part.stream, None):
                if self._is_request(part.text):
                    yield before
                else:
                    part = part._replace(number=before.number, text=before.text + part.text)
            if part.goes_on and len(part.text) < LONGEST_LINE:
                self.held[part.stream] = part
            else:
                yield part

    def to_the_end(self, parts: Iterable[Part]) -> Iterator[Part]:
        yield from self.joined(parts)
        yield from self.held.values()


def cri_parts(lines: Iterable[tuple[int, str]]) -> Iterator[Part]:
    """Of numbered lines, without their prefixes. A CRI runtime marks all but the last part P."""
    for number, line in lines:
        if line.startswith("{") or not (prefix := _prefix.match(line)) or not prefix[0]:
            yield Part(number, "", line, False)
        else:
            *_, stream, mark = ["", *prefix[0].split()]
            yield Part(number, stream, line[prefix.end() :].rstrip("\n"), mark == "P")
