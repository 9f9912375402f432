"""Small files of requests, sites and services, with names that are easy to mangle."""

import collections
import io
import zipfile
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from ttosc_jax import Config
from ttosc_jax.inputs.trace import read_trace

START = 1_800_000_000  # 15 January 2027
CELLS = ["NA", "007"]
SERVICES = ["café", "a,b", "$x^$", "=1+1", "[bold]", "six", "<img src=x onerror=alert(1)>"]


def requests(slots=120):
    rng = np.random.default_rng(0)
    times = START + rng.integers(0, 60 * slots, 20 * slots)
    return [(int(t), str(rng.choice(CELLS)), str(rng.choice(SERVICES))) for t in times]


def as_text(rows, delimiter=",", time=str):
    lines = [("time", "cell", "service"), *((time(t), c, f'"{s}"') for t, c, s in rows)]
    return "".join(delimiter.join(line) + "\n" for line in lines)


def stamp(form):
    return lambda seconds: datetime.fromtimestamp(seconds, UTC).strftime(form)


def tally(rows):
    """By slot from the first, cell and service."""
    first = min(row[0] for row in rows) // 60
    return collections.Counter((t // 60 - first, c, s) for t, c, s in rows)


def read(path, **settings):
    config = Config().replace(trace=path, **settings)
    return read_trace(config.log, config.scenario)


def counted(trace):
    return {
        (slot, trace.cells[m], trace.services[j]): count
        for (slot, m, j), count in np.ndenumerate(trace.counts)
        if count
    }


def as_csv(frame, **options):
    return frame.to_csv(index=False, **options)


def timed(**columns):
    return FRAME.drop(columns="time").assign(**columns)


def as_zip(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(content := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return content.getvalue()


# One log, for the tests that write it in many ways.
ROWS = sorted(requests(12))
TALLY = tally(ROWS)
FRAME = pd.DataFrame(ROWS, columns=["time", "cell", "service"])
SINCE = FRAME["time"] - START
SUMMED = FRAME.assign(time=FRAME["time"] // 60 * 60).value_counts(sort=False).reset_index()
