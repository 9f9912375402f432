"""Times that are written as numbers: their unit, and what they count from."""

import re
from collections.abc import Callable

import numpy as np

from ttosc_jax.core.errors import InputError

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
WORDS = {
    "ns": "nanoseconds nanosecond nanos nano nsec",
    "us": "microseconds microsecond micros micro usec \u00b5s \u03bcs",
    "ms": "milliseconds millisecond millis milli",
    "s": "seconds second secs sec",
    "min": "minutes minute mins",
    "h": "hours hour hrs hr",
    "d": "days day",
}
UNIT_OF = {word: unit for unit, words in WORDS.items() for word in (unit, *words.split())}
UNIX = ("s", "ms", "us", "ns")
YEAR_S = 365.25 * 86400
# A number this large is in a finer unit: as seconds it would lie beyond the year 5000.
LATEST = 1e11
# A spreadsheet counts days from 30 December 1899. These are the years 1982 to 2091.
SERIAL_DAYS, SERIAL_1970 = (30_000, 70_000), 25_569
# The first moment of the year 1 and the last of 9999, in seconds and in milliseconds.
PLACEHOLDERS = np.outer([-62135596800, 253402300799], [1, 1000]).ravel()
# Runs of digits, by their length.
DIGITS = {8: "YYYYMMDD", 10: "YYYYMMDDhh", 12: "YYYYMMDDhhmm", 14: "YYYYMMDDhhmmss"}
DIGITS[17] = "YYYYMMDDhhmmssfff"

# The name of a reading, and its map to Unix seconds.
Reading = tuple[str, Callable[[np.ndarray], np.ndarray]]


def unit_in(name: str) -> str | None:
    """As in `timestamp (ms)`, `startTimeMillis` and `minute`."""
    words = re.findall(r"[A-Z]?[a-z\u00b5\u03bc]+|[A-Z]+(?![a-z])", name)
    if "of" in (words := [word.lower() for word in words]):  # second_of_day, but not time_of_day
        words = words[: words.index("of")]
    whole = re.fullmatch(r"(?:timestamp|time|ts|epoch)(\w\w+)", "".join(words))
    found = (UNIT_OF.get(word) for word in [*reversed(words), whole[1] if whole else ""])
    return next(filter(None, found), None)


def choose_reading(
    numbers: np.ndarray, name: str, given: str | None, frame_s: float, where: str
) -> Reading:
    """For a column's first numbers. A log whose times lie over `frame_s` apart is of no use."""
    middle, unit = float(np.median(numbers)), given or unit_in(name)
    low, high = np.quantile(numbers, [0.05, 0.95], method="closest_observation")
    dated = ~np.isnan(_by_digits(numbers))
    # Ten digits are Unix seconds of the years 2030 to 2036, unless all fit as dates.
    mostly = dated.mean() > (0.98 if 1e9 < middle < 1e10 else 0.5)
    if not given and mostly and (middle > 1e9 or unit not in UNIX):
        return f"digits, {DIGITS[len(str(int(numbers[dated][0])))]}", _by_digits
    serial = SERIAL_DAYS[0] < middle < SERIAL_DAYS[1]
    if serial and (unit == "d" or (not unit and re.search("date|serial", name, re.IGNORECASE))):
        # A second is not a whole number of any decimal part of a day.
        return "a spreadsheet's days", lambda x: np.round((x - SERIAL_1970) * 86400, 2)
    if unit and (given or abs(middle) * SECONDS[unit] < LATEST):
        scale, source = SECONDS[unit], "--time-unit" if given else "the column's name"
        # Dividing by a whole number is exact where multiplying by its inverse is not.
        convert = (lambda x: x * scale) if scale >= 1 else (lambda x: x / round(1 / scale))
        return f"{WORDS[unit].split()[0]}, by {source}", convert

    first_s, usual_s, last_s = _by_size(np.array([low, middle, high]))
    if 15 * YEAR_S < usual_s < 130 * YEAR_S:
        plausible = 15 * YEAR_S < first_s <= last_s < first_s + 15 * YEAR_S
        # A few strays are no evidence, but a count from 0 fills the years between.
        if plausible or (abs(_by_size(numbers) - usual_s) < 2 * YEAR_S).mean() >= 0.5:
            return f"Unix {WORDS[UNIX[_finer(middle)]].split()[0]}", _by_size
    steps = np.diff(np.unique(numbers))
    sparse = len(steps) > 3 and np.median(steps) > frame_s
    if high > YEAR_S or sparse or (serial and high - low < 1000):
        hint = " A spreadsheet's dates are days: --time-unit d." * serial
        raise InputError(
            f"{where}: the unit of times such as {middle:.15g} is not clear. Give it with "
            f"--time-unit {'|'.join(SECONDS)}, or the form with --time-format.{hint}"
        )
    return "seconds from 0, by a guess (--time-unit)", lambda x: x


def plain_unix(numbers: np.ndarray) -> np.ndarray:
    """NaN for what is no Unix time of our age."""
    seconds = _by_size(numbers.clip(-1e30, 1e30))
    return np.where((seconds > 15 * YEAR_S) & (seconds < 130 * YEAR_S), seconds, np.nan)


def _finer(numbers: np.ndarray | float) -> np.ndarray:
    return np.searchsorted(LATEST * 1000.0 ** np.arange(len(UNIX)), np.abs(numbers), "right")


def _by_size(numbers: np.ndarray) -> np.ndarray:
    if numbers.min(initial=0) >= 0 and numbers.max(initial=0) < 1e10:
        return numbers
    finer, placeholder = _finer(numbers), np.zeros(len(numbers), bool)
    for value in PLACEHOLDERS:
        placeholder |= abs(numbers - value) < 1000
    return np.where((finer < len(UNIX)) & ~placeholder, numbers / 1000.0**finer, np.nan)


def _by_digits(numbers: np.ndarray) -> np.ndarray:
    """NaN unless they spell a moment of the years 1900 to 2099."""
    length = np.searchsorted(10.0 ** np.arange(19), numbers, "right")
    known = np.isin(length, list(DIGITS))
    # Seventeen digits are more than a float holds, which costs a few milliseconds.
    full = np.where(length > 14, (numbers + 4) / 1000, numbers * 10.0 ** (14 - length))
    known &= (length >= 14) | (numbers % 1 == 0)
    rest, fraction = np.divmod(np.where(known, full, 0), 1)
    rest, parts = rest.astype(np.int64), []
    for _ in range(5):
        rest, part = np.divmod(rest, 100)
        parts.append(part)
    second, minute, hour, day, month = parts
    months = ((rest - 1970) * 12 + month - 1).astype("datetime64[M]")
    date = months.astype("datetime64[D]") + (day - 1).astype("timedelta64[D]")
    known &= (rest >= 1900) & (rest < 2100) & (month >= 1) & (month <= 12) & (hour < 24)
    known &= (minute < 60) & (second <= 60) & (date.astype("datetime64[M]") == months)
    seconds = date.astype(np.int64) * 86400 + hour * 3600 + minute * 60 + second
    return np.where(known, seconds + fraction, np.nan)
