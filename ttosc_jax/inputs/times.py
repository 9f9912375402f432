"""The time of a request, in the forms that logs use. A time without a zone counts as UTC."""

import collections
import contextlib
import math
import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.number_times import (
    SECONDS,
    SERIAL_1970,
    SERIAL_DAYS,
    UNIT_OF,
    Reading,
    choose_reading,
    plain_unix,
)

ISO = "ISO 8601"
# The years 1800 to 3000. Beyond them lie only placeholders, such as the years 1 and 9999.
EARLIEST_S, LATEST_S = -5.4e9, 3.3e10
CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?\s?([AaPp][Mm])?\s?(Z|UTC|[+-]\d\d:?(\d\d)?)?"
CLOCKS = [
    f"{hour}:%M{seconds}{half}{zone}"
    for zone in ("", " %z")
    for hour, half in (("%H", ""), ("%I", " %p"))
    for seconds in (":%S", "", ":%S.%f")
]
DAY_FIRST, MONTH_FIRST = (
    [f"{a}{mark}{b}{mark}{year}" for mark in "/-" for year in ("%Y", "%y")]
    for a, b in (("%d", "%m"), ("%m", "%d"))
)
DATES = "%d.%m.%Y|%d.%m.%y|%Y/%m/%d|%Y-%m-%d|%Y.%m.%d|%Y%m%d|%d-%b-%Y|%d-%b-%y"
NAMED_MONTHS = "%d %b %Y|%d %B %Y|%b %d %Y|%B %d %Y|%a %d %b %Y|%a %b %d %Y|%A %B %d %Y"
WEB = [f"%d/%b/%Y:%H:%M:%S{fraction}{zone}" for fraction in ("", ".%f") for zone in (" %z", "")]
CTIME = [f"%a %b %d {clock} %Y" for clock in CLOCKS]
NUMBER = r"^[+-]?[0-9]+([.,][0-9]*)?([eE][+-]?[0-9]+)?$"
# A number with its unit, and a duration as pandas and Python print it.
AMOUNT = re.compile(r"(-?[0-9]+(?:\.[0-9]*)?) ?([a-z\u00b5]+)")
DURATION = re.compile(r"(\d+) days? (\d+):(\d\d)(?::(\d\d(?:\.\d*)?))?")
# These leave one spelling of each form.
TIDYING = [
    (re.compile(pattern), replacement)
    for pattern, replacement in (
        (r"^\[|\]$| (UTC|GMT)\b(?![+-])| \(.*\)$| @| at\b", ""),
        (r"(?<=:\d\d)[.,](\d{1,6})\d*", r".\1"),
        (r",?\s+", " "),
        (r"(?<=\d) ?([AaPp])\.?[Mm]\.?", r" \1M"),
        (r"(:\d\d(?:\.\d+)?) ?(?:UTC|GMT)?([+-]\d\d:?\d\d)\b", r"\1 \2"),
    )
]
DAY_OR_MONTH_FIRST = re.compile(r"(\d{1,2})[/-](\d{1,2})[/-]\d{2,4}\b")
# This many unreadable values with the same punctuation end the search for their form.
PATIENCE = 200


class Clock:
    """Reads the times of one log, and remembers in `forms` how."""

    def __init__(
        self,
        time_format: str | None,
        day_first: Callable[[], bool],
        unit: str | None = None,
        column: tuple[str, str] = ("", ""),
        frame_s: float = math.inf,
    ) -> None:
        """`day_first` is asked once, and only if a date like 03/04/2026 turns up.

        `column` is the file and the header. The rest is as in `choose_reading`.
        """
        self.forms: list[str] = []
        self._format, self._day_first = time_format, day_first
        self._of_numbers = column[1], unit, frame_s, f"{column[0]}, column {column[1]!r}"
        self._by_shape: dict[str, str] = {}
        self._known = [*WEB, *CTIME, *_with_clocks(f"{DATES}|{NAMED_MONTHS}".split("|"))]
        self._order: bool | None = None
        self._reading: Reading | None = None

    def seconds(self, column: Any) -> np.ndarray:
        """Unix seconds, and NaN for what cannot be read or is a placeholder."""
        column = pc.utf8_trim_whitespace(column)
        if self._format is not None or (seconds := self._at_once(column)) is None:
            encoded = column.dictionary_encode()
            seconds = self._each(encoded.dictionary)[encoded.indices.to_numpy()]
        return np.where((seconds > EARLIEST_S) & (seconds < LATEST_S), seconds, np.nan)

    def _at_once(self, column: Any) -> np.ndarray | None:
        """The usual cases, in which all are numbers, ISO, or a web server's."""
        if pc.all(pc.match_substring_regex(column, r"^[0-9]+(\.[0-9]+)?$")).as_py():
            return self._numbers(column.cast(pa.float64()).to_numpy())
        for zone in ("UTC", None):
            with contextlib.suppress(pa.ArrowInvalid):
                # A cast is slow to fail, so a few go first.
                column[:8].cast(pa.timestamp("us", zone))
                microseconds = column.cast(pa.timestamp("us", zone)).cast(pa.int64()).to_numpy()
                self._note(ISO)
                return microseconds / 1e6
        return self._by_web_form(column)

    def _by_web_form(self, column: Any) -> np.ndarray | None:
        """Its parts have fixed places: 21/Mar/2026:11:58:00, and then +0000 or .120."""
        for ending, form in ((r" [+-]\d{4}", WEB[0]), (r"\.\d{3}", WEB[3])):
            pattern = rf"^\d\d/[A-Za-z]{{3}}/\d{{4}}:[0-2]\d:[0-5]\d:[0-5]\d{ending}$"
            if pc.all(pc.match_substring_regex(column, pattern)).as_py():
                # What repeats is the hour with its zone.
                zoned = form == WEB[0]
                hours = pc.binary_replace_slice(
                    column, 14, 20 if zoned else 24, ""
                ).dictionary_encode()
                known = "%d/%b/%Y:%H" + " %z" * zoned
                each = np.array([_by_format(x, known) for x in hours.dictionary.to_pylist()])
                minute, second = (
                    pc.utf8_slice_codeunits(column, *span).cast(pa.float64()).to_numpy()
                    for span in ((15, 17), (18, 20 if zoned else 24))
                )
                self._note(form)
                return each[hours.indices.to_numpy()] + 60 * minute + second
        return None

    def _numbers(self, numbers: np.ndarray) -> np.ndarray:
        numbers = numbers.clip(-1e30, 1e30)
        self._reading = self._reading or choose_reading(numbers[:10_000], *self._of_numbers)
        self._note(self._reading[0])
        return self._reading[1](numbers)

    def _each(self, distinct: Any) -> np.ndarray:
        if self._format is not None:
            self._note(self._format)
            texts = (re.sub(r"(?<=[.,]\d{6})\d+", "", x) for x in distinct.to_pylist())
            return np.array([_by_format(text, self._format) for text in texts], float)
        numeric = pc.match_substring_regex(distinct, NUMBER).to_numpy(zero_copy_only=False)
        seconds = np.zeros(len(distinct))
        if numeric.any():
            numbers = pc.replace_substring(distinct.filter(numeric), ",", ".").cast(pa.float64())
            # A few strays among texts have no unit to choose.
            read = self._numbers if self._reading or numeric.mean() > 0.2 else plain_unix
            seconds[numeric] = read(numbers.to_numpy())
        seconds[~numeric] = self._by_any_form(distinct.filter(~numeric).to_pylist())
        return seconds

    def _by_any_form(self, written: list[str]) -> np.ndarray:
        seconds = np.array([self._iso_or_duration(text) for text in written], float)
        texts = np.full(len(written), "", object)
        for index in np.flatnonzero(np.isnan(seconds)):
            # Without a digit it is no time, though pandas would read `now`.
            if re.search(r"\d", text := written[index][:80]):
                for pattern, replacement in TIDYING:
                    text = pattern.sub(replacement, text)
                texts[index], seconds[index] = text, self._iso_or_duration(text)
        failures = collections.Counter[str]()
        for index in np.flatnonzero(np.isnan(seconds)):
            if not math.isnan(seconds[index]):
                continue
            outline = re.sub(r"\w+", "a", texts[index])
            if failures[outline] > PATIENCE or len(failures) > 10 * PATIENCE:
                continue
            if form := self._form_of(texts[index]):
                import pandas as pd

                rest = np.isnan(seconds)
                moments = pd.to_datetime(texts[rest], format=form, errors="coerce", utc=True)
                seconds[rest] = moments.tz_convert(None).to_numpy("M8[us]").astype(float) / 1e6
                seconds[rest] = np.where(moments.isna(), np.nan, seconds[rest])
                seconds[index] = _by_format(texts[index], form)
                self._note(form)
            failures[outline] += not form
        return seconds

    def _form_of(self, text: str) -> str | None:
        if not text[:1].isalnum() or not any(map(str.isdigit, text)):
            return None
        if DAY_OR_MONTH_FIRST.match(text) and self._order is None:
            self._order = self._day_first()
            self._known += _with_clocks(DAY_FIRST if self._order else MONTH_FIRST)
        if is_day_first(text) not in (None, self._order):
            raise InputError(
                f"The time {text[:60]!r} has day and month in another order than other rows. "
                "Mend them, or choose with --time-format."
            )
        # Python keeps only five compiled formats, so the wrong ones are costly to try.
        shape = re.sub(r"\d", "0", text[:60])
        if shape not in self._by_shape:
            fitting = (form for form in self._known if not math.isnan(_by_format(text, form)))
            if (form := next(fitting, None)) is None:
                return None
            self._by_shape[shape] = form
        return (
            None if math.isnan(_by_format(text, self._by_shape[shape])) else self._by_shape[shape]
        )

    def _iso_or_duration(self, text: str) -> float:
        try:
            seconds, form = _seconds(datetime.fromisoformat(text)), ISO
        except (ValueError, OverflowError):
            if (match := AMOUNT.fullmatch(text)) and match[2] in UNIT_OF:
                seconds = round(float(match[1]) * SECONDS[UNIT_OF[match[2]]], 9)
            elif match := DURATION.fullmatch(text):
                seconds = np.dot([float(x) for x in match.groups("0")], (86400, 3600, 60, 1))
                seconds -= 86400 * SERIAL_1970 * (SERIAL_DAYS[0] < int(match[1]) < SERIAL_DAYS[1])
            else:
                return math.nan
            form = "durations"
        self._note(form)
        return seconds

    def _note(self, form: str) -> None:
        if form not in self.forms:
            self.forms.append(form)


def joined(date: Any, clock: Any, minute: Any = None) -> Any:
    """Times from a column of dates or numbered days, and one of times of day or of hours."""
    date, clock = map(pc.utf8_trim_whitespace, (date, clock))
    date = pc.replace_substring_regex(date, r"[T ]00:00(:00(\.0*)?)?Z?$", "")
    date = pc.replace_substring_regex(date, r"^(\d{1,5})$", r"\1 days")
    minute = "00" if minute is None else pc.utf8_lpad(pc.utf8_trim_whitespace(minute), 2, "0")
    hour = pc.binary_join_element_wise(pc.utf8_lpad(clock, 2, "0"), minute, ":")
    clock = pc.if_else(pc.utf8_is_digit(clock), hour, clock)
    # A date alone would be read as midnight.
    return pc.if_else(pc.equal(clock, ""), "", pc.binary_join_element_wise(date, clock, " "))


def is_day_first(text: str) -> bool | None:
    """None unless a number above 12 settles it."""
    match = DAY_OR_MONTH_FIRST.match(text.strip())
    first, second = (int(part) > 12 for part in match.groups()) if match else (False, False)
    return first if first != second else None


def _with_clocks(dates: Any) -> list[str]:
    return [f"{date} {clock}" for date in dates for clock in CLOCKS] + list(dates)


def _by_format(text: str, form: str) -> float:
    try:
        return _seconds(datetime.strptime(text, form))
    except (ValueError, OverflowError, re.error):
        return math.nan


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
