"""Numbers as people write them: with a decimal point or comma, grouped, and with a unit."""

import math
import re
from collections.abc import Iterable

from ttosc_jax.config.inputs import GIGABYTES
from ttosc_jax.core.errors import InputError

# Each in the unit that `Network` takes.
MEGABITS = {"kbit": 1e-3, "mbit": 1.0, "gbit": 1e3} | {u: 8e3 * gb for u, gb in GIGABYTES.items()}
# Also as Kubernetes writes them. `--size-unit`, which is for `GIGABYTES`, does not apply.
MEMORY_GIGABYTES = GIGABYTES | {unit: GIGABYTES[f"{unit}b"] for unit in ("ki", "mi", "gi", "ti")}
GIGAHERTZ = {"mhz": 1e-3, "ghz": 1.0}
GIGACYCLES = {"cycles": 1e-9, "mcycles": 1e-3, "gcycles": 1.0}
MILLISECONDS = {"us": 1e-3, "ms": 1.0, "s": 1e3, "msec": 1.0, "sec": 1e3, "seconds": 1e3}
WATTS = {"w": 1.0, "watts": 1.0, "kw": 1e3}
MEGABITS_A_SECOND = {
    f"{letter}{ending}": factor
    for letter, factor in (("k", 1e-3), ("m", 1.0), ("g", 1e3))
    for ending in ("bps", "bits", "bit")
}

GROUPING = re.compile(r"(?<=\d)[ '\u00a0\u202f\u2019](?=\d{3}\b)")
WITH_UNIT = re.compile(r"(.*[\d.])\s*([A-Za-z/]+)")
# 1,234 is a thousand times more in one country than in the next.
DOUBTFUL = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
FORMS = {
    mark: re.compile(
        rf"[+-]?(([1-9]\d{{0,2}}([{group}]\d{{3}})+|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}

# As dashboards shorten a number of requests, and write its rate.
MULTIPLES = {"": 1, "k": 1e3, "K": 1e3, "M": 1e6, "Mil": 1e6, "G": 1e9, "Bil": 1e9}
SPANS_S = {"s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hour": 3600}
THINGS = "req(?:uest)?s?|hits?|calls?|op(?:eration)?s?|queries|count|c"
PER = rf"(?:{THINGS})[ _]?(?:/|per)[ _]?({'|'.join(SPANS_S)})|(?:req|[rqt]|o)p([sm])"
REQUESTS = re.compile(rf"(.*[\d.])\s*({'|'.join(MULTIPLES)})\s*(?i:{PER}|/([sm])|{THINGS})?")
RATE_IN_NAME = re.compile(rf"(?<![a-z])(?:{PER})(?![a-z])", re.IGNORECASE)


class Typed(str):
    """A value that its file stores as a number. No decimal mark applies, and it shows none."""


def split_unit(text: str) -> tuple[str, str]:
    if isinstance(text, Typed):
        return text, ""
    text = GROUPING.sub("", text.strip().replace("\u2212", "-"))
    match = WITH_UNIT.fullmatch(text)
    return (match[1], match[2]) if match else (text, "")


def split_requests(text: str) -> tuple[str, float, float | None]:
    """`1.2K req/s` gives its digits, 1000, and the seconds of its rate if it is one."""
    text = GROUPING.sub("", text.strip().replace("\u2212", "-"))
    if match := re.fullmatch(r"([\d.,]+) ?m(req|ops)/s", text):
        return match[1], 1e-3, 1
    if len(text) > 100 or not (match := REQUESTS.fullmatch(text)):
        return text, 1, None
    per = match[3] or match[4] or match[5]
    return match[1], MULTIPLES[match[2]], SPANS_S[per.lower()] if per else None


def rate_span_s(header: str) -> float | None:
    """The seconds of the unit in a header such as `rps` or `Requests/min`. Labels do not count."""
    match = RATE_IN_NAME.search(re.sub(r"\{[^{}]*\}", "", header))
    return SPANS_S[(match[1] or match[2]).lower()] if match else None


def decimal_mark(values: Iterable[tuple[str, str]], delimiter: str | None) -> str:
    """The mark that a file's own numbers reveal. `values` are pairs of a place and a number."""
    shown: dict[str, tuple[str, str]] = {}
    doubtful = None
    for place, text in values:
        if isinstance(text, Typed):
            continue
        fitting = [mark for mark, form in FORMS.items() if form.fullmatch(text)]
        if len(fitting) == 1:
            shown.setdefault(fitting[0], (place, text))
        # Semicolons suggest a country where the point groups digits.
        elif (match := DOUBTFUL.fullmatch(text)) and (match[1] == "," or delimiter == ";"):
            doubtful = doubtful or (place, text)
    advice = "Give the decimal mark with --decimal point or --decimal comma."
    if len(shown) == 2:
        (place, point), (other, comma) = shown["."], shown[","]
        raise InputError(f"{place} has {point!r}, but {other} has {comma!r}. {advice}")
    if doubtful and not shown:
        raise InputError(f"{doubtful[0]}: {doubtful[1]!r} can be read in two ways. {advice}")
    return next(iter(shown), ".")


def to_number(text: str, mark: str) -> float:
    """NaN unless it is a finite number."""
    if not isinstance(text, Typed):
        if not FORMS[mark].fullmatch(text):
            return math.nan
        text = text.replace("," if mark == "." else ".", "").replace(",", ".")
    number = float(text)
    return number if math.isfinite(number) else math.nan
