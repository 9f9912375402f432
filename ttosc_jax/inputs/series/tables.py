"""A file's column of numbers: whether it holds counts, rates or counters, and its slots."""

import re
import warnings
from collections.abc import Iterator

import numpy as np

from ttosc_jax.config.inputs import Log
from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.numbers import rate_span_s
from ttosc_jax.inputs.rows import Table
from ttosc_jax.inputs.series.meaning import COUNTER_NAME, UNCLEAR, Meaning, meaning_of
from ttosc_jax.inputs.series.slots import ONE_SLOT, Grid, Samples, slot_counts

# A row as it was written. Cells and services are numbers, and so is a series within those.
ROW = np.dtype(
    [("time_s", "f8"), ("cell", "i4"), ("service", "i4"), ("series", "i8"), ("count", "f8")]
)
MAX_COUNT, MOST_ENTRIES = 1_000_000_000, 2**27
# Counts hardly ever rise so many times without a fall. The fewer are enough to ask about.
SURE_RISES, DOUBTFUL_RISES = 20, 10
CUMULATIVE = re.compile(r"counter|cumul", re.IGNORECASE)


def as_counts(
    batches: Iterator[np.ndarray], table: Table, column: str, log: Log, cell_units: set[str]
) -> Iterator[np.ndarray]:
    """Rows whose counts are the requests at their times. `cell_units` fills as `batches` are read.

    Plain counts pass through as they come. Other series are held whole.
    """
    held, meaning, slot_s = list[np.ndarray](), None, log.slot_seconds
    is_reply = bool(table.series and table.series.source == "reply")
    for rows in filter(len, batches):
        held.append(rows)
        if meaning is None:
            meaning = _meaning(_samples(rows)[0], table, column, log, cell_units)
            if table.series or meaning != Meaning("count"):
                table.guesses.append(f"Its numbers are {meaning.described()}.")
        if meaning == Meaning("count") and not is_reply and _is_fine(rows["time_s"], slot_s):
            yield from (_checked(x, table) for x in held)
            yield from (_checked(x, table) for x in batches)
            return
        if sum(map(len, held)) > MOST_ENTRIES:
            raise InputError(
                f"{table.path} has over {MOST_ENTRIES:,} values. Give a shorter period."
            )
    if meaning is None:
        return
    samples, firsts = _samples(rows := np.concatenate(held))
    if meaning == Meaning("count") and not is_reply:
        step_s = _even_step_s(rows["time_s"], fewest=2 if table.series else 3)
        if step_s is None or step_s <= ONE_SLOT * slot_s:
            yield _checked(rows, table)
            return
    elif (step_s := samples.step_s()) is None:
        raise InputError(f"{table.path} has no series with two times, so its step is not known.")
    if meaning.kind == "counter":
        _check_one_value_at_a_time(samples, table)
    elif meaning.kind == "count" and not is_reply:  # a table dates a count by its beginning
        samples = samples._replace(times_s=samples.times_s + step_s)
    grid = Grid(samples.times_s.min(), step_s, slot_s)
    series, slots, requests = slot_counts(samples, meaning, grid, table.guesses)
    found = firsts[series]
    found["time_s"], found["count"] = (slots + 0.5) * slot_s, requests
    yield _checked(found, table)


def _samples(rows: np.ndarray) -> tuple[Samples, np.ndarray]:
    """And a row of each series."""
    places = np.unique(rows["cell"].astype(np.int64) << 32 | rows["service"], return_inverse=True)[
        1
    ]
    key = places * (rows["series"].max() + 1) + rows["series"]
    _, first, series = np.unique(key, return_index=True, return_inverse=True)
    # Nothing says that a file's counter is a sum of several.
    labels = [{"__name__": ""}] * len(first)
    return Samples.of(labels, series, rows["time_s"], rows["count"]), rows[first]


def _meaning(samples: Samples, table: Table, column: str, log: Log, units: set[str]) -> Meaning:
    names = table.series.names if table.series else [column]
    if "__name__" in table.header:
        names = table.sampled(table.header.index("__name__"))
    names = list(dict.fromkeys(names))
    stated = {_stated(name, table, log.query_gives) for name in names}
    if "/s" in units:
        if log.query_gives not in (None, "rate"):
            raise InputError(f"{table.path} has rates, by their units. Drop --query-gives.")
        return Meaning("rate", 1)
    metrics = {match[1] for name in names if (match := re.match(r"([\w:]+)(\{|$)", name))}
    for name in sorted(x for x in metrics if x.endswith(("_bucket", "_sum"))):
        raise InputError(
            f"{table.path} has {name}, a part of a histogram. Export its _count alone."
        )
    if {"replica", "prometheus_replica"} & {*table.header}:
        warnings.warn(f"{table.path}: all replicas are added up. Keep one of a pair.", stacklevel=1)
    if len(stated) > 1 or len([x for x in metrics if COUNTER_NAME.fullmatch(x)]) > 1:
        raise InputError(f"{table.path} holds several kinds of series. Export the requests alone.")
    if meaning := stated.pop():
        return meaning
    # Rows of one series and time are of several that no label tells apart.
    firsts = np.flatnonzero(np.append(True, ~samples.follows | (np.diff(samples.times_s) > 0)))
    tops = np.maximum.reduceat(samples.values, firsts)
    samples = Samples(samples.labels, samples.series[firsts], samples.times_s[firsts], tops)
    steps = np.diff(samples.values)[samples.follows]
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    # A reset leaves a small part of what there was.
    resets = (samples.follows & (samples.values[1:] < samples.values[:-1] / 2)).sum()
    named = all(COUNTER_NAME.search(name) or CUMULATIVE.search(name) for name in names)
    ratio = np.median(samples.values) / np.median(steps[steps > 0]) if rises else 0
    towering = ratio > (20 if rises >= 3 else 1000) and rises >= 2
    climbs = falls <= rises / (5 if named or towering else 10)
    is_told = log.count_column != Log.count_column
    is_vague = bool(table.series) or not re.search(
        "count|req|hit|call|view|invoc|cnt", column.lower()
    )
    where = table.path if table.series else f"{table.path}: the column {column!r}"
    other = ""
    if not table.series:
        number = [name.strip() for name in table.header].index(column) + 1
        other = f" For plain counts say --count-column {number}, and to count each row once ''."
    if climbs and named and (rises >= DOUBTFUL_RISES or towering or (table.series and rises)):
        return Meaning("counter")
    if climbs and (towering or rises >= max(DOUBTFUL_RISES, len(steps) / 2)):
        if is_told:
            warnings.warn(f"{where} only rises. For a counter, say --query-gives.", stacklevel=1)
        elif is_vague and rises >= SURE_RISES and falls <= resets:
            warnings.warn(f"{where} only rises, so it is read as counters.", stacklevel=1)
            return Meaning("counter")
        else:
            raise InputError(f"{where} only rises, as a running total does. {UNCLEAR}{other}")
    elif table.series and any(metrics) and (named or table.series.source == "reply"):
        raise InputError(
            f"{where} has {min(metrics)}, which does not rise as a counter does. {UNCLEAR}"
        )
    elif table.series and any("{" in name[1:] for name in names) and metrics:
        warnings.warn(
            f"{where} has {min(metrics)}, which is read as counts. {UNCLEAR}", stacklevel=1
        )
    if is_vague and not is_told and "K" not in units and (samples.values % 1).any():
        raise InputError(f"{where} has fractions, so it may hold rates or counts. {UNCLEAR}{other}")
    return Meaning("count")


def _stated(name: str, table: Table, given: str | None) -> Meaning | None:
    """By the user, or by a header's query or unit."""
    if given in (None, "rate") and (span_s := rate_span_s(name)):
        return Meaning("rate", span_s)
    return meaning_of(name, given, f"{name[:60]!r} in {table.path}")


def _is_fine(times_s: np.ndarray, slot_s: float) -> bool:
    return bool((np.diff(np.unique(times_s)) <= ONE_SLOT * slot_s).any())


def _even_step_s(times_s: np.ndarray, fewest: int) -> float | None:
    """None for times that are just far apart. Months and summer time make steps a little uneven."""
    steps = np.diff(np.unique(times_s))
    if len(steps) + 1 < fewest:
        return None
    usual = float(np.quantile(steps, 0.5, method="lower"))
    even = abs(steps / usual - 1) < 0.11
    return usual if even.mean() >= 0.75 and steps.min() > 0.89 * usual else None


def _check_one_value_at_a_time(samples: Samples, table: Table) -> None:
    twice = samples.follows & (np.diff(samples.times_s) == 0) & (np.diff(samples.values) != 0)
    if twice.any():
        raise InputError(
            f"{table.path} has two counters for one cell, service and time, and no column that "
            "tells them apart. Export all their labels, or their increase()."
        )


def _checked(rows: np.ndarray, table: Table) -> np.ndarray:
    if (most := rows["count"].max(initial=0)) > MAX_COUNT:
        raise InputError(
            f"{table.path} has a count of {most:,.0f}, over the limit of {MAX_COUNT:,}. {UNCLEAR}"
        )
    return rows
