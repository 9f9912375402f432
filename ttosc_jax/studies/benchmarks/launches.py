"""Reads from a program that XLA compiled for a GPU what it launches, and where it waits."""

import collections
import re
from typing import Any, NamedTuple

_COMPUTATION = re.compile(r"^(ENTRY )?(%[\w.-]+) [^\n]*{\n(.*?)^}", re.M | re.S)
_OPERATION = re.compile(r"^\s*(?:ROOT )?%[\w.-]+ = .*?[\])}] ([\w-]+)\(.*$", re.M)
_TURNS = re.compile(r'known_trip_count":{"n":"(\d+)')
# These only name or view a buffer, or end what another operation started.
_FREE = {"parameter", "constant", "bitcast", "tuple", "get-tuple-element", "opt-barrier"}
_FREE |= {"after-all", "add-dependency"}


class Launches(NamedTuple):
    kinds: collections.Counter[str]  # with each loop of unknown length taken once
    open_loops: int  # of unknown length: each turn waits for the host
    branches: int  # each waits for the host too


def launches(text: str) -> Launches:
    found = _COMPUTATION.findall(text)
    bodies, waits = {name: body for _, name, body in found}, collections.Counter[str]()

    def within(name: str) -> collections.Counter[str]:
        kinds = collections.Counter[str]()
        for operation in _OPERATION.finditer(bodies[name]):
            line, kind = operation[0], operation[1]
            if kind not in ("while", "conditional", "call"):
                kinds[kind] += kind not in _FREE and not kind.endswith("-done")
                continue
            turns = _TURNS.search(line)
            waits[kind] += not turns
            # A loop of known length never evaluates its condition.
            parts = re.sub(r"condition=%[\w.-]+", "", line) if turns else line
            for part in bodies.keys() & re.findall(r"%[\w.-]+", parts):
                kinds.update(
                    {x: n * int(turns[1] if turns else 1) for x, n in within(part).items()}
                )
        return +kinds

    kinds = within(next(name for entry, name, _ in found if entry))
    return Launches(kinds, waits["while"], waits["conditional"])


def described(program: Any, frames: int) -> dict[str, Any]:
    """Of a compiled episode. What it launches outside its frames is shared out among them."""
    text, memory = program.as_text(), program.memory_analysis()
    counted = launches(text)
    sizes = (memory.temp_size_in_bytes, memory.argument_size_in_bytes, memory.output_size_in_bytes)
    return {
        "launches_a_frame": counted.kinds.total() / frames,
        "kinds": {kind: count / frames for kind, count in counted.kinds.most_common()},
        "open_loops": counted.open_loops,
        "branches": counted.branches,
        "has_kernel": "mosaic_gpu" in text,
        "memory_gb": (sum(sizes) - memory.alias_size_in_bytes) / 1e9,
    }
