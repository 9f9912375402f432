"""Tables with a column for each series or for each period, turned into a row for each value."""

import dataclasses
import itertools
import os
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ttosc_jax.inputs.names import MISSING, is_missing
from ttosc_jax.inputs.numbers import rate_span_s, split_requests
from ttosc_jax.inputs.rows import Chunk, SeriesInfo, Table, header_key

LABEL = re.compile(r'([A-Za-z_][\w.]*)\s*[=:]\s*("(?:[^"\\]|\\.)*"|[^,;{}"]+?(?=\s*(?:[,;}]|$)))')
PAIR = re.compile(r"\s*[/|:,]\s*|\s+-\s+")
MOMENT = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*|\d\d?:\d\d(:\d\d)?|\d+")
NUMBER = re.compile(r"[-+]?[\d.,' ]+([eE][-+]?\d+)?")
DAY_IN_NAME = re.compile(r"(?<![a-z])d(?:ay)?[_-]?(\d{1,3})(?!\d)", re.IGNORECASE)
FEWEST_PERIODS = 3
CODE = re.compile(r"(?i:(country|status|area|zip|post|http|\b|_)code|(\b|_)(id|status|port))$|Id$")
MEASURE = re.compile(r"(tokens|bytes|length|duration|latency)(ms|s)?$")
LEGENDS = ("series", "metric", "legend", "labels", "seriesname")


def by_period(table: Table, unit: str | None) -> Table | None:
    """Headers that are moments, or that count the minutes, as in serverless traces."""
    names = {i: x.strip() for i, x in enumerate(table.header) if MOMENT.fullmatch(x.strip())}
    if len(names) < FEWEST_PERIODS or table.facts.get("header_line") == 0:
        return None
    clock = "time"
    if all(name.isdigit() for name in names.values()) and int(first := names[min(names)]) <= 1:
        if [*map(int, names.values())] != [*range(int(first), int(first) + len(names))]:
            return None
        # Such traces have a file for each day, which all count from the same number.
        day = DAY_IN_NAME.search(os.path.basename(table.path)) if unit in (None, "min") else None
        start = 1440 * (int(day[1]) - 1 if day else 0) - int(first)
        names, clock = {i: str(int(name) + start) for i, name in names.items()}, "minute"
        period = f"one {unit}" if unit else "a minute (--time-unit)"
        since = f"day {int(day[1])}, by the file's name" if day else "time 0, in every file"
        table.guesses.append(f"Each numbered column is {period}, from {since}.")
    else:
        table.guesses.append("Each column with a time for its name holds that time's requests.")
    return _melted(table, {i: {clock: name} for i, name in names.items()})


def by_series(table: Table, used: Sequence[int], lacking: Sequence[str]) -> Table | None:
    """Headers that name what is `lacking`, the cell or the service or both, as on dashboards."""
    names = {i: x.strip() for i, x in enumerate(table.header) if i not in used and x.strip()}
    labels = {i: dict(_labels(name)) for i, name in names.items()}
    if 2 * sum(map(bool, labels.values())) >= len(labels) > 0:
        found, how = {i: pairs for i, pairs in labels.items() if pairs}, "by its labels"
    else:
        for i in [i for i, name in names.items() if name.casefold() in ("total", "sum")]:
            table.guesses.append(f"{names.pop(i)!r} is taken for the sum of the others.")
        for i in [i for i in names if _is_code(table, i, used)]:
            table.guesses.append(f"{names.pop(i)!r} holds codes, so its rows are added up.")
        # Then each row is one request, and these tell its size.
        if any(MEASURE.search(header_key(name)) for name in names.values()):
            return None
        bare = {i: _without_unit(name) for i, name in names.items()}
        parts = {i: PAIR.split(x) if len(lacking) > 1 else [x] for i, x in bare.items()}
        values = [
            split_requests(x)[0] for i in names for x in table.sampled(i) if not is_missing(x)
        ]
        alike = all(len(words) == len(lacking) for words in parts.values())
        if len(names) < 2 or not alike or not values or not all(map(NUMBER.fullmatch, values)):
            return None
        found = {i: dict(zip(lacking, words, strict=True)) for i, words in parts.items()}
        how = f"as {' and '.join(lacking)}"
        warnings.warn(
            f"{table.path} has no column for the {' or '.join(lacking)}. Headers such as "
            f"{next(iter(names.values()))!r} are read {how}, and their numbers as requests.",
            stacklevel=1,
        )
    table.guesses.append(f"Each header names a series, {how}.")
    return _melted(table, found, SeriesInfo("headers", [names[i] for i in found]))


def _is_code(table: Table, position: int, used: Sequence[int]) -> bool:
    """A few whole numbers that tell apart the rows of one time and place, or are named as codes."""
    texts, rows = table.sampled(position), [*zip(*map(table.sampled, used), strict=True)]
    if not all(x.isdigit() for x in texts) or 2 * len(set(texts)) > len(texts):
        return False
    tells_apart = len(set(rows)) < len(rows) == len({*zip(rows, texts, strict=True)})
    return tells_apart or bool(CODE.search(table.header[position].strip()))


def by_legend(table: Table, lacking: Sequence[str]) -> Table | None:
    """A long table with one column that names each row's series, as a wide one's headers do."""

    def labels_of(name: str) -> dict[str, str]:
        parts = PAIR.split(_without_unit(name.strip())) if len(lacking) > 1 else [name]
        paired = dict(zip(lacking, parts, strict=True)) if len(parts) == len(lacking) else {}
        return dict(_labels(name)) or paired

    keys, width = [*map(header_key, table.header)], len(table.header)
    legend = next((keys.index(name) for name in LEGENDS if name in keys), None)
    names = [] if legend is None else table.sampled(legend)
    added = [*dict.fromkeys(key for name in names for key in labels_of(name))]
    if legend is None or not added or table.series:
        return None

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        known = dict[str, int]()
        for chunk in table.chunks([*(i if i < width else legend for i in positions), legend]):
            encoded = chunk.columns[-1].dictionary_encode()
            found, at = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
            labels, columns = [*map(labels_of, found)], chunk.columns[:-1]
            for place, i in enumerate(positions):
                if i >= width:
                    texts = [each.get(added[i - width], "") for each in labels]
                    columns[place] = pa.array(texts, pa.string()).take(at)
            series = np.array([known.setdefault(name, len(known)) for name in found], int)[at]
            yield chunk._replace(columns=columns, series=series)

    table.guesses.append(f"{table.header[legend].strip()!r} names each row's series.")
    sample = [
        [*row[:width], *[""] * (width - len(row)), *(labels_of(name).get(x, "") for x in added)]
        for row, name in zip(table.sample, names, strict=True)
    ]
    info = SeriesInfo("headers", names)
    return dataclasses.replace(
        table, header=[*table.header, *added], chunks=chunks, sample=sample, series=info
    )


def _without_unit(name: str) -> str:
    before, mark, unit = name.replace("[", "(").rpartition(" (")
    return name[: len(before)] if mark and rate_span_s(unit) else name


def _labels(name: str) -> Iterator[tuple[str, str]]:
    if "=" in name or ": " in name:
        for key, value in LABEL.findall(name):
            yield key, re.sub(r"\\(.)", r"\1", value[1:-1]) if value[0] == '"' else value


def _melted(
    table: Table, labels: dict[int, dict[str, str]], info: SeriesInfo | None = None
) -> Table:
    """The other columns, then one for each label, then the values that are not blank.

    Zeros are left out too, unless the columns are series: a counter may well be 0.
    """
    nothing = pa.array([*MISSING, *["0", "0.0"] * (info is None)])
    kept = [i for i in range(len(table.header)) if i not in labels]
    keys = [*dict.fromkeys(key for pairs in labels.values() for key in pairs)]
    texts = [pa.array([pairs.get(key, "") for pairs in labels.values()]) for key in keys]
    header = [*(table.header[i] for i in kept), *keys, "count"]

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        plain = [kept[i] for i in positions if i < len(kept)]
        for chunk in table.chunks([*plain, *labels]):
            values = pc.utf8_trim_whitespace(pa.concat_arrays(chunk.columns[len(plain) :]))
            at = np.flatnonzero(~pc.is_in(values, nothing).to_numpy(zero_copy_only=False))
            series, row = np.divmod(at, max(len(chunk.lines), 1))
            columns, typed = [], []
            for i in positions:
                if i < len(kept):
                    place = plain.index(kept[i])
                    columns.append(chunk.columns[place].take(row))
                    typed.append(chunk.typed_in(place)[row])
                elif i < len(header) - 1:
                    columns.append(texts[i - len(kept)].take(series))
                    typed.append(np.zeros(len(at), bool))
                else:
                    columns.append(values.take(at))
                    each = map(chunk.typed_in, range(len(plain), len(chunk.columns)))
                    typed.append(np.concatenate([*each])[at])
            yield Chunk(chunk.lines[row], columns, chunk.misfits, typed, series if info else None)

    sample = [
        [*((row[i] if i < len(row) else "") for i in kept), *(each.get(k, "") for k in keys), ""]
        for row, each in zip(table.sample, itertools.cycle(labels.values()))
    ]
    return dataclasses.replace(
        table, header=header, chunks=chunks, sample=sample, is_melted=True, series=info
    )
