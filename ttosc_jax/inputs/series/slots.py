"""The one reading of a series: from its samples to the requests of each slot."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.rows import CHUNK_ROWS, SAMPLE_ROWS, Chunk, SeriesInfo, Table
from ttosc_jax.inputs.series.meaning import COUNTER_NAME, UNCLEAR, Meaning

# A series that is new began at 0, unless it has over so many times the busiest slot's requests.
NEWBORN = 10
# A step of up to so many slots is one slot, with the jitter of a scrape.
ONE_SLOT, JITTER = 1.1, 0.02
# A counter's gap of over a day and several steps is an absence or a stray date, and is not filled.
LONGEST_GAP_S, LONGEST_GAP_STEPS = 86_400, 3
# Spreading may give this many values, or so many for each sample if that is more.
ANY_MAY_FILL, MOST_FILLED = 2**21, 64


class Samples(NamedTuple):
    """Of several series, sorted by series and then by time."""

    labels: Sequence[dict[str, str]]
    series: np.ndarray  # each sample's, as an index of `labels`
    times_s: np.ndarray
    values: np.ndarray

    @classmethod
    def of(
        cls, labels: Sequence[dict[str, str]], series: Any, times_s: Any, values: Any
    ) -> "Samples":
        """From any order. Only finite samples are kept."""
        kept = np.flatnonzero(np.isfinite(values) & np.isfinite(times_s))
        order = kept[np.lexsort((times_s[kept], series[kept]))]
        return cls(labels, series[order], times_s[order], values[order])

    @classmethod
    def joined(cls, parts: Sequence[tuple[dict[str, str], np.ndarray]]) -> "Samples":
        """Of labels with rows of time and value. Parts with the same labels are one series."""
        known = dict[tuple, int]()
        numbers = [known.setdefault(tuple(sorted(x.items())), len(known)) for x, _ in parts]
        rows = np.concatenate([np.zeros((0, 2)), *(x for _, x in parts)])
        series = np.repeat(np.array(numbers, int), [len(x) for _, x in parts])
        return cls.of(list(map(dict, known)), series, *rows.T).distinct()

    def distinct(self) -> "Samples":
        """Pages and files may overlap. Of the samples of a series at one time, the last stays."""
        last = np.append((np.diff(self.series) != 0) | (np.diff(self.times_s) != 0), True)
        return Samples(self.labels, *(x[last[: len(x)]] for x in self[1:]))  # type: ignore[index]

    @property
    def follows(self) -> np.ndarray:
        """For each sample but the first, whether the one before is of its series."""
        return np.diff(self.series) == 0

    def step_s(self) -> float | None:
        """The time between samples. Where many are absent, it is the grid that all lie on."""
        steps = np.diff(self.times_s)[self.follows]
        if not len(steps := steps[steps > 0]):
            return None
        usual_s = float(np.quantile(steps, 0.25, method="lower").round(3))
        if (abs(steps / usual_s - 1) < ONE_SLOT - 1).mean() >= 0.75:
            return usual_s
        # Series may each have a grid of their own, and scrapes none that is exact.
        for gaps_s in (np.diff(np.unique(self.times_s)), steps):
            if (
                grid_s := np.gcd.reduce((1000 * gaps_s).round().astype(int)) / 1000
            ) > steps.min() / 10:
                return float(grid_s)
        return float(steps.min().round(3))


class Grid(NamedTuple):
    start_s: float  # since when the series were watched
    step_s: float  # between their samples
    slot_s: float
    end_s: float | None = None  # up to which the latest rates go on, where the next scrape is due


class Counts(NamedTuple):
    series: np.ndarray
    slots: np.ndarray  # of the Unix epoch
    requests: np.ndarray


def check_counters(samples: Samples) -> None:
    """For series that are only guessed to be counters. A true one may fall often too, in a process
    that keeps crashing, but then its name tells.
    """
    of, rises = samples.series[1:][samples.follows], np.diff(samples.values)[samples.follows]
    falls, moves = (np.bincount(of, x) for x in (rises < 0, rises != 0))
    for number in np.flatnonzero(falls > np.maximum(3, moves / 4)).tolist():
        if not COUNTER_NAME.fullmatch((labels := samples.labels[number]).get("__name__", "")):
            raise InputError(f"The series {labels} falls too often for a counter. {UNCLEAR}")


def slot_counts(samples: Samples, meaning: Meaning, grid: Grid, notes: list[str]) -> Counts:
    """A sample tells of the time that ends at it. `notes` gains what was made of the series."""
    if meaning.kind == "counter":
        return _increases(_without_blanks(samples), grid, notes)
    _, step_s, slot_s, _ = grid
    if (samples.values < 0).any():
        raise InputError(f"A {meaning.kind} of requests cannot be {samples.values.min():g}.")
    if step_s > ONE_SLOT * slot_s:
        notes.append(f"Each step of {step_s:g} s is spread evenly over its slots (--slot-seconds).")
    requests = samples.values * step_s / (meaning.span_s or step_s)
    return _spread(samples.series, samples.times_s - step_s, samples.times_s, requests, slot_s)


def _without_blanks(samples: Samples) -> Samples:
    """A dashboard may write 0 for no value. The counter then goes on from where it was."""
    before, now, after = samples.values[:-2], samples.values[1:-1], samples.values[2:]
    blank = (now == 0) & (after >= before) & (before > NEWBORN * (after - before))
    kept = np.ones(len(samples.values), bool)
    kept[1:-1] = ~(blank & samples.follows[1:] & samples.follows[:-1])
    return Samples(
        samples.labels, samples.series[kept], samples.times_s[kept], samples.values[kept]
    )


def _increases(samples: Samples, grid: Grid, notes: list[str]) -> Counts:
    start_s, step_s, slot_s, _ = grid
    (labels, series, times_s, values), follows = samples, samples.follows
    of, rises, after = series[1:][follows], np.diff(values)[follows], values[1:][follows]
    begins, ends, fell = times_s[:-1][follows], times_s[1:][follows], rises < 0
    # After a reset a counter holds what came since. A sum of several also holds the others, and
    # shows that by having no name, or by falling to far more than it ever gains in that time.
    is_sum, largest = np.array(["__name__" not in x for x in labels]), np.zeros(len(labels))
    np.maximum.at(largest, of, rises)
    most = NEWBORN * largest[of] * np.maximum((ends - begins) / step_s, 1)
    partly = is_sum[of] | (after > most) & (most > 0)
    rises[fell] = np.minimum(after, np.where(partly, largest[of], np.inf))[fell]
    if fell.any():
        notes.append(f"{fell.sum():,} reset(s) of a counter are bridged.")
    if (after > rises)[fell].any():
        warnings.warn(
            "A sum of counters fell, so that slot is an estimate. Ask for the counters themselves: "
            "they are added up after their resets are bridged.",
            stacklevel=1,
        )
    if (apart := ends - begins > max(LONGEST_GAP_S, LONGEST_GAP_STEPS * step_s)).any():
        notes.append(f"What came during {apart.sum():,} gap(s) of over a day is left out.")
        rises[apart] = 0
    if (long := ends - begins > ONE_SLOT * slot_s).any():
        notes.append(f"What came during {long.sum():,} gap(s) is spread evenly over their slots.")
    # Unless scrapes divide the slot, some slots have one more of them than others.
    scrapes = slot_s / np.maximum(ends - begins, 1e-3)
    uneven = long | (abs(scrapes - scrapes.round()) > JITTER * scrapes.clip(max=3))
    found = _spread(of, np.where(uneven, begins, ends), ends, rises, slot_s)
    if grid.end_s is not None:
        is_last = np.append(of[1:] != of[:-1], True)[: len(of)]
        left_s = grid.end_s - ends
        left_s *= is_last & uneven & (left_s > 0) & (left_s <= ONE_SLOT * (ends - begins))
        expected = _spread(of, ends, ends + left_s, rises * left_s * scrapes / slot_s, slot_s)
        found = Counts(*map(np.concatenate, zip(found, expected, strict=True)))

    first = np.flatnonzero(np.append(True, ~follows))
    busiest = (rises * slot_s / np.maximum(ends - begins, min(step_s, slot_s))).max(initial=1)
    late = times_s[first] - start_s > 0.99 * step_s
    born = first[late & (values[first] <= NEWBORN * busiest * max(1, step_s / slot_s))]
    new = _spread(series[born], times_s[born], times_s[born], values[born], slot_s)
    return Counts(*map(np.concatenate, zip(found, new, strict=True)))


def _spread(series: Any, begins_s: Any, ends_s: Any, requests: Any, slot_s: float) -> Counts:
    """Evenly over the slots of each span. A moment belongs to the slot that ends at it or later."""
    series, begins, ends, requests = (
        x[requests > 0] for x in (series, begins_s / slot_s, ends_s / slot_s, requests)
    )
    # Times come in milliseconds, which a float of this size blurs.
    blur = 4e-4 / slot_s
    last = np.ceil(ends - blur) - 1
    first = np.minimum(np.floor(begins + blur), last)
    if (last - first + 1).sum() > max(ANY_MAY_FILL, MOST_FILLED * len(last)):
        raise InputError(
            f"The series have steps of up to {(ends - begins).max() * slot_s:,.0f} s, too long to "
            f"spread over slots of {slot_s:g} s. Raise --slot-seconds."
        )
    lengths = (last - first + 1).astype(int)
    span = np.repeat(np.arange(len(lengths)), lengths)
    slots = first[span] + np.arange(len(span)) - (np.cumsum(lengths) - lengths)[span]
    inside = np.minimum(slots + 1, ends[span]) - np.maximum(slots, begins[span])
    inside = np.where(lengths[span] > 1, inside.round(6), 1)
    shares = inside / np.bincount(span, inside)[span]
    return Counts(series[span], slots.astype(np.int64), (requests[span] * shares).round(6))


def series_table(path: str, samples: Samples, facts: dict[str, Any], info: SeriesInfo) -> Table:
    """As a log with a row for each sample, and a column for each label."""
    labels = samples.labels
    keys = sorted({key for each in labels for key in each} - {"__name__", "time", "count"})

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        names = [pa.array([each.get(key, "") for each in labels], pa.string()) for key in keys]
        # A saved reply comes in one piece, since its meaning is guessed from the first.
        size = CHUNK_ROWS if info.source == "query" else len(samples.values)
        for first in range(0, len(samples.values), size):
            part = slice(first, first + size)
            series, times_s, values = (
                x[part] for x in (samples.series, samples.times_s, samples.values)
            )
            times = pa.array((times_s.clip(-1e10, 1e11) * 1e3).round().astype("M8[ms]"))
            columns = [times, *(x.take(series) for x in names), pa.array(values)]
            typed = [np.full(len(series), i > len(keys)) for i in positions]
            texts = [columns[i].cast(pa.string()) for i in positions]
            yield Chunk(series + 1, texts, (), typed, series)

    sample = [["", *(each.get(key, "") for key in keys), ""] for each in labels[:SAMPLE_ROWS]]
    header = ["time", *keys, "count"]
    return Table(path, header, chunks, facts, sample, "series", is_melted=True, series=info)
