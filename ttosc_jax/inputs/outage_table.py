"""Read a table of outages."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from ttosc_jax.config.inputs import Files, Log
from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.network_tables import SITE
from ttosc_jax.inputs.sheet import Column, read_sheet
from ttosc_jax.inputs.times import Clock, is_day_first

MAX_OUTAGES = 1_000_000


def read_outages(paths: Sequence[str], log: Log, files: Files, cells: Sequence[str]) -> np.ndarray:
    """Rows of site, start and end: Unix times with a log, else seconds since an episode began."""
    ends = [Column(role, True, None if log.is_given else {}) for role in ("start", "end")]
    sheet = read_sheet(paths, (SITE, *ends), files, MAX_OUTAGES, "outages")
    sites, times = sheet.positions(SITE, cells, "site"), [sheet.values[c.role] for c in ends]
    if log.is_given and sites:
        texts = [*times[0], *times[1]]

        def day_first() -> bool:
            verdict = next((v for v in map(is_day_first, texts) if v is not None), None)
            if verdict is None:
                raise InputError(
                    f"{sheet.places[0]}: the day or the month may be first. Use ISO dates."
                )
            return verdict

        column = pa.array(texts)
        where = (sheet.files[0]["path"], sheet.files[0]["columns"]["start"])
        seconds = Clock(log.time_format, day_first, log.time_unit, where).seconds(column)
        # The log's form need not be this table's.
        if log.time_format and np.isnan(seconds).any():
            seconds = Clock(None, day_first, None, where).seconds(column)
        for index in np.flatnonzero(np.isnan(seconds))[:1]:
            raise InputError(
                f"{sheet.places[index % len(sites)]}: unreadable time {texts[index][:60]!r}."
            )
        times = np.split(seconds, 2)
    for row in np.flatnonzero(times[1] <= times[0])[:1]:
        raise InputError(f"{sheet.places[row]}: the outage must end after it starts.")
    return np.stack([sites, *times], 1)
