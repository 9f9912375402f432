"""From the series of a query to the requests of each slot, as a table like any log's."""

import math
import re
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ttosc_jax.config.inputs import DURATION, Log, duration_s
from ttosc_jax.inputs.metrics.client import Client, Labels
from ttosc_jax.inputs.rows import Chunk, Table
from ttosc_jax.support.errors import InputError

# A slot in which a counter fell is asked for again in so many steps, to see how high it rose.
FINER, MOST_REFINED = 60, 100
# A series that is new began at 0, unless it has over so many of the busiest slot's requests.
NEWBORN = 10
COUNTER_NAMES = ("_total", "_count")


def metrics_table(log: Log, slots: range | None = None) -> Table:
    """Of these slots of the Unix epoch, which a controller cannot wait long for; or of `since`."""
    client = Client(str(log.prometheus)) if slots is None else Client(str(log.prometheus), 2, 10)
    if slots is None:
        end, count = (
            math.ceil(time.time() / log.slot_seconds),
            duration_s(log.since) / log.slot_seconds,
        )
        if count > 2**24:
            raise InputError(f"--since {log.since} makes {count:,.0f} slots. Raise --slot-seconds.")
        slots = range(max(0, end - math.ceil(count) - 1), end)
    query, (factor, guess) = str(log.query), _meaning(log)
    series = client.series(query, slots.start * log.slot_seconds, log.slot_seconds, len(slots) + 1)
    if not (series := {labels: x for labels, x in series.items() if not np.isnan(x).all()}):
        raise InputError(f"{log.prometheus} has no series for the query in that time.")
    guesses = [guess]
    if factor:
        counts = {labels: np.nan_to_num(x[1:]) * factor for labels, x in series.items()}
    else:
        counts = _increases(client, log, slots, series, guesses)
    if not any(x.any() for x in counts.values()):
        raise InputError(f"{log.prometheus} has series for the query, but no request in that time.")
    keys = sorted({key for labels in counts for key, _ in labels} - {"__name__", "time", "count"})

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        for number, (labels, each) in enumerate(counts.items(), 1):
            at = np.flatnonzero(each)
            middles = (slots.start + at + 0.5) * log.slot_seconds
            times = pa.array((middles * 1e6).astype("M8[us]")).cast(pa.string())
            names = (pa.repeat(dict(labels).get(key, ""), len(at)) for key in keys)
            columns = [times, *names, pa.array(each[at]).cast(pa.string())]
            typed = [np.full(len(at), i > len(keys)) for i in positions]
            yield Chunk(np.full(len(at), number), [columns[i] for i in positions], (), typed)

    facts: dict[str, Any] = {
        "path": log.prometheus,
        "format": "Prometheus",
        "gzipped": False,
        "packing": [],
    }
    header = ["time", *keys, "count"]
    return Table(str(log.prometheus), header, chunks, facts, [], "series", False, True, guesses)


def _meaning(log: Log) -> tuple[float | None, str]:
    """What turns a value into the requests of a slot, or None for a counter."""
    bare = re.sub(r'"(\\.|[^"\\])*"' r"|'(\\.|[^'\\])*'|`[^`]*`|#.*", "", str(log.query))
    call = re.search(r"\b(i?rate|increase|(?:count|sum)_over_time)\s*\(.*?\[([^\]:]+)", bare, re.S)
    kind = log.query_gives
    if kind is None and (
        (call and re.search("[*/]", bare)) or re.search(r":(\w+_)?(i?rate|increase)", bare)
    ):
        raise InputError(
            "What this query gives is not clear. Say --query-gives counter|rate|count, where a "
            "rate is for a second and a count for one slot."
        )
    if kind == "rate" or (kind is None and call and call[1].endswith("rate")):
        return log.slot_seconds, "The query gives requests a second (--query-gives)."
    if kind == "count" or (kind is None and call):
        window_s = duration_s(call[2].strip()) if call and not kind else log.slot_seconds
        if call and DURATION.fullmatch(span := call[2].strip()) and duration_s(span) != window_s:
            warnings.warn(
                f"The query spans {span}, but with --query-gives count its values are taken as the "
                f"requests of one slot of {window_s:g} s.",
                stacklevel=1,
            )
        return (
            log.slot_seconds / window_s,
            f"The query gives the requests of {window_s:g} s (--query-gives).",
        )
    return None, "The query gives counters, whose increases are the requests (--query-gives)."


def _increases(
    client: Client, log: Log, slots: range, series: dict[Labels, Any], guesses: list[str]
) -> dict[Labels, Any]:
    counts, falls, gaps = dict[Labels, Any](), dict[int, list[Labels]](), 0
    for labels, values in series.items():
        known = np.flatnonzero(~np.isnan(values))
        lengths, rises = np.diff(known), np.diff(values[known])
        # A true counter falls often too, in a process that keeps crashing.
        sure = log.query_gives or dict(labels).get("__name__", "").endswith(COUNTER_NAMES)
        if (fell := rises < 0).sum() > max(3, np.count_nonzero(rises) / 4) and not sure:
            raise InputError(
                f"The series {dict(labels)} falls too often for a counter. Say what it is, with "
                "--query-gives counter|rate|count."
            )
        # After a reset a counter holds what came since. A sum of several also holds the others.
        is_sum = "__name__" not in dict(labels)
        rises[fell] = np.minimum(values[known[1:]], rises.max(initial=0) if is_sum else np.inf)[
            fell
        ]
        counts[labels] = np.zeros(len(slots))
        counts[labels][known[0] : known[-1]] = np.repeat(rises / lengths, lengths)
        gaps += (lengths > 1).sum()
        for slot in known[:-1][fell]:
            falls.setdefault(slot, []).append(labels)
    busiest = max(own.max() for own in counts.values())
    for labels, values in series.items():
        first = int(np.isnan(values).argmin())
        if first and 0 < values[first] <= NEWBORN * max(busiest, 1):
            counts[labels][first - 1] += values[first]

    step_s = max(round(log.slot_seconds / FINER, 3), 1e-3)
    for slot, fallen in list(falls.items())[:MOST_REFINED]:
        start_s, points = (slots.start + slot) * log.slot_seconds, int(log.slot_seconds / step_s)
        finer = client.series(str(log.query), start_s, step_s, points)
        for labels in filter(finer.__contains__, fallen):
            counts[labels][slot] += np.fmax.reduce(finer[labels] - series[labels][slot], initial=0)
    if falls:
        guesses.append(f"{sum(map(len, falls.values())):,} reset(s) of a counter are bridged.")
    if any("__name__" not in dict(labels) for fallen in falls.values() for labels in fallen):
        warnings.warn(
            "A sum of counters fell, so that slot is an estimate. Ask for the counters themselves: "
            "they are added up after their resets are bridged.",
            stacklevel=1,
        )
    if gaps:
        guesses.append(f"What came during {gaps:,} gap(s) of a series is spread evenly over each.")
    return counts
