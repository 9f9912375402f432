"""What the numbers of a series are: a counter, a rate or a count."""

import re
import warnings
from typing import NamedTuple

from ttosc_jax.config.inputs import duration_s
from ttosc_jax.core.errors import InputError

# PromQL's and LogQL's strings and comments, in which nothing else has a meaning.
QUOTED = r'"(?:\\.|[^"\\])*"' r"|'(?:\\.|[^'\\])*'|`[^`]*`|#.*"
CALL = re.compile(
    r"\b(i?rate|i?delta|increase(?:_pure|_prometheus)?|(?:count|sum)_over_time)\s*\("
    r"(?:.*?\[([^\]:]+))?",
    re.S,
)
COUNTER_NAME = re.compile(r"\w+_(total|count)\b")
UNCLEAR = "Say --query-gives counter|rate|count, where a rate is for a second."


class Meaning(NamedTuple):
    kind: str  # counter, rate or count
    # The seconds that a rate or a count is for. A count without them is for the series' step.
    span_s: float | None = None

    def described(self) -> str:
        if self.kind == "counter":
            return "counters, whose increases are the requests (--query-gives)"
        if self.span_s == 1:
            return "requests a second (--query-gives)"
        span = "each step" if self.span_s is None else f"{self.span_s:g} s"
        return f"the requests of {span} (--query-gives)"


def meaning_of(query: str, given: str | None, source: str = "this query") -> Meaning | None:
    """From what the user has `given`, or else the query's functions. None if it has none."""
    bare = re.sub(QUOTED, "", query)
    call = CALL.search(bare)
    scaled = call and re.search("[*/]", re.sub(r"\{.*?\}", "", bare))
    # Windows that are longer than a step overlap, whatever the user calls their values.
    if given and not (given == "count" and call and not scaled and not call[1].endswith("rate")):
        if given == "count" and call and not call[1].endswith("rate") and call[2]:
            warnings.warn(
                f"A scaled query that spans {call[2].strip()} is taken as a step's requests.",
                stacklevel=1,
            )
        return Meaning(given, 1 if given == "rate" else None)
    if not given and (scaled or re.search(r":(\w+_)?(i?rate|increase)", bare)):
        raise InputError(f"What {source} gives is not clear. {UNCLEAR}")
    if not call:
        return None
    return Meaning("rate", 1) if call[1].endswith("rate") else Meaning("count", _window_s(call[2]))


def with_units(query: str) -> str:
    """`[60]` is 60 seconds to newer servers, and an error to older ones."""
    return re.sub(
        rf"{QUOTED}|\[\s*(\d+)\s*(?=[]:])", lambda x: f"[{x[1]}s" if x[1] else x[0], query
    )


def _window_s(text: str | None) -> float | None:
    """None for the step: no window, VictoriaMetrics' `1i`, or a dashboard's own interval."""
    if text is None or (text := text.strip()) in ("1i", "$__interval", "${__interval}", "$__auto"):
        return None
    try:
        return duration_s(f"{text}s" if re.fullmatch(r"[0-9.]+", text) else text)
    except InputError:
        raise InputError(
            f"The length of the window [{text[:40]}] is not known. Write it as in [5m], or "
            "export rate() in place of a count."
        ) from None
