"""A query to Prometheus, as a table like any log's."""

import math
import re
import time

import numpy as np

from ttosc_jax.config.inputs import Log, duration_s
from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.rows import SeriesInfo, Table
from ttosc_jax.inputs.series.client import Client
from ttosc_jax.inputs.series.meaning import (
    QUOTED,
    Meaning,
    meaning_of,
    with_units,
)
from ttosc_jax.inputs.series.slots import Grid, Samples, check_counters, series_table, slot_counts

# Without raw samples, a slot in which a counter fell is asked for again in so many steps.
FINER, MOST_REFINED = 60, 100
# How far Prometheus looks back for the value at a moment.
LOOKBACK_S = 300
MATCHERS = rf"\{{(?:{QUOTED}|[^{{}}\"'`#])*\}}"
SELECTOR = rf"(?:[A-Za-z_:][\w:]*\s*(?:{MATCHERS})?|{MATCHERS})"
BY = r"(?:by\s*\(([\w\s,]*)\)\s*)?"
SUMMED = re.compile(rf"sum\s*{BY}\(\s*({SELECTOR})\s*\)\s*{BY}")


def metrics_table(log: Log, slots: range | None = None) -> Table:
    """Of these slots of the Unix epoch, which a controller cannot wait long for; or of `since`."""
    url, slot_s, query = str(log.prometheus), log.slot_seconds, with_units(str(log.query).strip())
    client = Client(url) if slots is None else Client(url, 2, 10)
    if slots is None:
        end, count = math.ceil(time.time() / slot_s), duration_s(log.since) / slot_s
        if count > 2**24:
            raise InputError(f"--since {log.since} makes {count:,.0f} slots. Raise --slot-seconds.")
        slots = range(max(0, end - math.ceil(count) - 1), end)
    meaning = meaning_of(query, log.query_gives) or Meaning("counter")
    notes, step_s = [f"The query gives {meaning.described()}."], slot_s
    parts = client.values(query, slots.start * slot_s, slot_s, len(slots) + 1)
    samples, kept = Samples.joined(parts), None
    if not len(samples.values):
        raise InputError(f"{url} has no series for the query in that time.")
    if meaning.kind == "counter":
        if not log.query_gives:
            check_counters(samples)
        # A value at a moment hides the resets before it, and repeats itself through an outage.
        summed = SUMMED.fullmatch(query)
        selector = summed[2] if summed else query if re.fullmatch(SELECTOR, query) else None
        span = (slots.start * slot_s - LOOKBACK_S, slots.stop * slot_s)
        if selector and (raw := client.scraped(selector, *span)):
            samples = Samples.joined(raw)
            step_s = samples.step_s() or slot_s
            kept = summed and re.findall(r"\w+", summed[1] or summed[3] or "")
        else:
            notes.append("Without the scraped samples, a reset within a slot may lose requests.")
            samples = Samples.joined([*parts, *_peaks(client, query, samples, slot_s)])
    grid = Grid(slots.start * slot_s, step_s, slot_s, min(slots.stop * slot_s, time.time()))
    counts = slot_counts(samples, meaning, grid, notes)
    inside = (counts.slots >= slots.start) & (counts.slots < slots.stop)
    if not inside.any():
        raise InputError(f"{url} has series for the query, but no request in that time.")
    labels = [{k: x for k, x in one.items() if kept is None or k in kept} for one in samples.labels]
    facts = {"path": url, "format": "Prometheus", "gzipped": False, "packing": []}
    series, at, requests = (x[inside] for x in counts)
    slotted = Samples(labels, series, (at + 0.5) * slot_s, requests)
    table = series_table(url, slotted, facts, SeriesInfo("query", ()))
    table.guesses += notes
    return table


def _peaks(client: Client, query: str, samples: Samples, slot_s: float) -> list:
    """A finer look at the slots in which a counter fell, to see how high it rose."""
    fell = samples.follows & (np.diff(samples.values) < 0)
    step_s = max(round(slot_s / FINER, 3), 1e-3)
    starts = np.unique(samples.times_s[:-1][fell])[:MOST_REFINED]
    return [x for at in starts for x in client.values(query, at, step_s, int(slot_s / step_s))]
