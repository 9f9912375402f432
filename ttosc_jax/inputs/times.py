"""The time of a request, in the forms that logs use. A time without a zone counts as UTC."""

import collections
import contextlib
import itertools
import math
import re
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ttosc_jax.support.errors import InputError

# A number this large is in a finer unit: as seconds it would lie beyond the year 5000.
LATEST = 1e11
UNITS = ("Unix seconds", "Unix milliseconds", "Unix microseconds", "Unix nanoseconds")
ISO, COMPACT = "ISO 8601", "%Y%m%d%H%M%S"
CLOCKS = ("%H:%M:%S", "%H:%M", "%H:%M:%S.%f", "%H:%M:%S,%f", "%I:%M:%S %p", "%I:%M %p")
DAY_FIRST, MONTH_FIRST = (
    [f"{a}{mark}{b}{mark}{year}" for mark in "/-" for year in ("%Y", "%y")]
    for a, b in (("%d", "%m"), ("%m", "%d"))
)
DATES = ("%d.%m.%Y", "%d.%m.%y", "%Y/%m/%d", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y")
WEB = ("%d/%b/%Y:%H:%M:%S %z", "%d/%b/%Y:%H:%M:%S", "%a, %d %b %Y %H:%M:%S GMT")
NUMBER = r"[+-]?[0-9]+([.,][0-9]*)?"
DAY_OR_MONTH_FIRST = re.compile(r"(\d{1,2})[/-](\d{1,2})[/-]\d{2,4}\b")
# This many unreadable values with the same punctuation end the search for their form.
PATIENCE = 200


class Clock:
    """Reads the times of one log, and remembers in `forms` how."""

    def __init__(self, time_format: str | None, day_first: Callable[[], bool]) -> None:
        """`day_first` is asked once, and only if a date like 03/04/2026 turns up."""
        self.forms: list[str] = []
        self._format, self._day_first = time_format, day_first
        self._by_shape: dict[str, str] = {}
        self._known = [*WEB, *_with_clocks(DATES)]
        self._order: bool | None = None

    def seconds(self, column: Any) -> np.ndarray:
        """Unix seconds, and NaN for what cannot be read."""
        column = pc.utf8_trim_whitespace(column)
        if self._format is None and (whole := self._at_once(column)) is not None:
            return whole
        encoded = column.dictionary_encode()
        texts = np.array(encoded.dictionary.to_pylist(), object)
        if self._format is None:
            each = self._by_any_form(texts)
        else:
            each = np.array([_by_format(text, self._format) for text in texts], float)
            self._note(self._format)
        return each[encoded.indices.to_numpy()]

    def _at_once(self, column: Any) -> np.ndarray | None:
        """The usual case, in which all are Unix times or all are ISO."""
        if pc.all(
            pc.match_substring_regex(column, r"^([0-9]{1,11}|1[0-9]{12})(\.[0-9]+)?$")
        ).as_py():
            return self._unix(column.cast(pa.float64()).to_numpy())
        for zone in ("UTC", None):
            with contextlib.suppress(pa.ArrowInvalid):
                # A cast is slow to fail, so a few go first.
                column[:8].cast(pa.timestamp("us", zone))
                microseconds = column.cast(pa.timestamp("us", zone)).cast(pa.int64()).to_numpy()
                self._note(ISO)
                return microseconds / 1e6
        return None

    def _by_any_form(self, texts: np.ndarray) -> np.ndarray:
        texts = np.array([text.strip("[]").removesuffix(" UTC") for text in texts], object)
        seconds = np.array([self._number_or_iso(text) for text in texts], float)
        failures = collections.Counter[str]()
        for index in np.flatnonzero(np.isnan(seconds)):
            if not math.isnan(seconds[index]):
                continue
            outline = re.sub(r"\w+", "a", texts[index][:60])
            if failures[outline] > PATIENCE or len(failures) > 10 * PATIENCE:
                continue
            if form := self._form_of(texts[index]):
                rest = np.isnan(seconds)
                moments = pd.to_datetime(texts[rest], format=form, errors="coerce", utc=True)
                seconds[rest] = (moments - pd.Timestamp(0, tz=UTC)).total_seconds()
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

    def _number_or_iso(self, text: str) -> float:
        if re.fullmatch(NUMBER, text):
            if re.fullmatch(r"(19|20)\d{10}(\d\d)?", text):
                self._note(COMPACT)
                return _by_format(text.ljust(14, "0"), COMPACT)
            return self._unix(np.array([float(text.replace(",", "."))]))[0]
        try:
            seconds = _seconds(datetime.fromisoformat(text))
        except ValueError:
            return math.nan
        self._note(ISO)
        return seconds

    def _unix(self, numbers: np.ndarray) -> np.ndarray:
        finer = np.searchsorted(LATEST * 1000.0 ** np.arange(len(UNITS)), abs(numbers), "right")
        for unit in itertools.compress(UNITS, np.bincount(finer)):
            self._note(unit)
        return np.where(finer < len(UNITS), numbers / 1000.0**finer, np.nan)

    def _note(self, form: str) -> None:
        if form not in self.forms:
            self.forms.append(form)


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
    except (ValueError, re.error):
        return math.nan


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
