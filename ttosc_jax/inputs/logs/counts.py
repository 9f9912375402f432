"""Which column, if any, gives the requests that a row stands for. The first rows decide."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.names import USUAL, is_missing
from ttosc_jax.inputs.numbers import rate_span_s, split_requests, to_number
from ttosc_jax.inputs.rows import Table, header_key
from ttosc_jax.inputs.series.meaning import UNCLEAR

# It is the count on a dashboard, but could as well be any other measure.
VAGUE = re.compile(r"value[a-z]?|total|sum|n|num")
SUGGESTIVE = re.compile(
    "count|cnt|req|hit|call|total|sum|num|qty|quantity|volume|amount|[rq]ps|value"
)
MEASURE = re.compile("time|status|duration|length|size|bytes|id$")
# A header as Prometheus names a metric of requests, or as a query for one.
METRIC = re.compile(
    r"(requests|hits|calls|rq)_(\w+_)?(total|count)\b|\b(i?rate|increase|count_over_time)\("
)
FEWEST_ROWS, MOST_LABELS = 5, 20


def count_column(
    table: Table, used: Sequence[int], series: Sequence[int], *, is_series: bool
) -> int | None:
    """`used` are the other columns in use, and `series` those of the cell and the service.

    If the user said that it `is_series`, there has to be one.
    """
    keys = {i: header_key(name) for i, name in enumerate(table.header) if i not in used}
    if "downstreamstatus" in keys.values():  # Traefik numbers its requests in RequestCount
        keys = {i: key for i, key in keys.items() if key != "requestcount"}
    named = [i for name in USUAL["count"] for i, key in keys.items() if key == name]
    vague = [i for i, key in keys.items() if VAGUE.fullmatch(key)]
    metrics = [i for i in keys if rate_span_s(name := table.header[i]) or METRIC.search(name)]
    for position in dict.fromkeys([*named, *vague, *metrics]):
        name, numbers = table.header[position].strip(), _numbers(table, position)
        if list(keys.values()).count(keys[position]) > 1:
            raise InputError(f"{table.path}: two columns are named {name!r}.")
        if position not in named and numbers is None:
            continue
        if not is_series and numbers is not None and _numbers_the_rows(table, numbers, series):
            table.guesses.append(f"{name!r} only numbers the rows, so it is no count.")
            warnings.warn(_question(table, position, "only numbers the rows"), stacklevel=1)
            del keys[position]
            continue
        return position
    numeric = [i for i in keys if len(keys) < 200 and _numbers(table, i) is not None]
    if is_series and len(numeric) != 1:
        raise InputError(
            f"--query-gives is for series, but it is not clear which column of {table.path} holds "
            "their numbers. Name it with --count-column, or drop --query-gives."
        )
    for position in numeric:
        if is_series or any(split_requests(x)[2] for x in table.sampled(position)):
            return position
        if keys[position] in ("rate", "requestrate", "reqrate") and _is_summed(table, used):
            raise InputError(
                f"{table.path} has the column {keys[position]!r}, without a unit. {UNCLEAR}"
            )
    suspects = [i for i in numeric if SUGGESTIVE.search(keys[i]) and not MEASURE.search(keys[i])]
    for position in (suspects or (numeric if _is_summed(table, used) else []))[:1]:
        warnings.warn(_question(table, position, "holds numbers, but is not read"), stacklevel=1)
    return None


def _question(table: Table, position: int, finding: str) -> str:
    return (
        f"{table.path}: the column {table.header[position].strip()!r} {finding}. If it gives the "
        f"requests of each row, say --count-column {position + 1}. To count each row once, say "
        "--count-column ''."
    )


def _numbers(table: Table, position: int) -> np.ndarray | None:
    """NaN for a blank. None unless most others are numbers, and none is negative."""
    texts = table.sampled(position)
    plain = [split_requests(text)[0] for text in texts]
    numbers = np.fmax.reduce([[to_number(text, mark) for text in plain] for mark in ".,"])
    filled = sum(not is_missing(text) for text in texts)
    return numbers if 2 * (numbers >= 0).sum() > filled and not (numbers < 0).any() else None


def _steps(table: Table, numbers: np.ndarray, by: Sequence[int]) -> np.ndarray:
    """From each row to the next that has the same names in the columns `by`."""
    groups = dict[tuple[str, ...], list[float]]()
    for number, *names in zip(numbers, *map(table.sampled, by), strict=True):
        groups.setdefault(tuple(names), []).extend([number] if number >= 0 else [])
    return np.concatenate([np.diff(series) for series in groups.values()])


def _numbers_the_rows(table: Table, numbers: np.ndarray, series: Sequence[int]) -> bool:
    # A server numbers its own requests, starts anew at times, and logs each as it ends.
    for steps in (_steps(table, numbers, by) for by in ([], *([i] for i in series))):
        if len(steps) >= FEWEST_ROWS - 1 and max((steps == 1).mean(), (steps == -1).mean()) > 0.75:
            return True
    known = numbers[numbers >= 0]
    if len(known) < 2 * FEWEST_ROWS or len(set(known)) < len(known) or (known % 1).any():
        return False
    return np.ptp(known) < 1.5 * len(known) and np.corrcoef(known, range(len(known)))[0, 1] > 0.9


def label_columns(table: Table, found: dict[str, int], *, is_series: bool) -> list[int] | None:
    """The unused columns that may tell apart several counters of one cell and service.

    None if the numbers are plain counts, by their header.
    """
    name = table.header[found["count"]]
    may_count_up = is_series or VAGUE.fullmatch(header_key(name)) or METRIC.search(name)
    others = [i for i in range(len(table.header)) if i not in found.values()]
    if not (may_count_up or table.series):
        return None
    if table.series or len(others) > MOST_LABELS:
        return []
    return [i for i in others if 2 * len(set(table.sampled(i))) <= len(table.sample)]


def _is_summed(table: Table, used: Sequence[int]) -> bool:
    """Whether times repeat, while no cell and service does at one time."""
    rows = [*zip(*map(table.sampled, used), strict=True)]
    return len(set(rows)) == len(rows) >= 1.5 * len({row[0] for row in rows}) > 0
