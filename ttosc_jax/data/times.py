"""The time of a request, in the forms that logs use."""

import functools
import re
from collections.abc import Callable
from datetime import UTC, datetime

# A number this large is in milliseconds: as seconds it would lie beyond the year 5000.
MILLISECONDS_FROM = 1e11
FORMATS = (
    "%d.%m.%Y %H:%M:%S",
    "%d.%m.%Y %H:%M",
    "%d/%b/%Y:%H:%M:%S %z",
    "%d/%b/%Y:%H:%M:%S",
    "%Y/%m/%d %H:%M:%S",
    "%Y/%m/%d %H:%M",
)
NUMBER = re.compile(r"[+-]?\d+([.,]\d*)?")
DAY_OR_MONTH_FIRST = re.compile(r"\d{1,2}[/-]\d{1,2}[/-]\d{2,4}\b")


def time_parser(time_format: str | None) -> Callable[[str], float | None]:
    """A function from text to Unix seconds, or to None. A time without a zone counts as UTC."""

    @functools.lru_cache(maxsize=2**16)
    def parse(text: str) -> float | None:
        if time_format is not None:
            return _by_format(text, time_format)
        if NUMBER.fullmatch(text):
            number = float(text.replace(",", "."))
            seconds = number / 1000 if abs(number) >= MILLISECONDS_FROM else number
            return seconds if abs(seconds) < MILLISECONDS_FROM else None
        try:
            return _seconds(datetime.fromisoformat(text.removesuffix(" UTC")))
        except ValueError:
            attempts = (_by_format(text.strip("[]"), form) for form in FORMATS)
            return next((seconds for seconds in attempts if seconds is not None), None)

    return parse


def time_advice(example: str) -> str:
    """What to do about a time that could not be read."""
    if DAY_OR_MONTH_FIRST.match(example):
        return "Say whether the day or the month is first, as in --time-format '%d/%m/%Y %H:%M:%S'."
    return "Check --time-column, or give the form with --time-format."


def _by_format(text: str, form: str) -> float | None:
    try:
        return _seconds(datetime.strptime(text, form))
    except (ValueError, re.error):
        return None


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
