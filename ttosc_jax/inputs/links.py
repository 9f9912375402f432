"""The table of links: pairs of sites, or a matrix, with rates or measured round trips or both."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.config.inputs import Files
from ttosc_jax.config.scenario import MAX_CELLS, MOST_LATENCY_MS
from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs import numbers
from ttosc_jax.inputs.geography import distances_km
from ttosc_jax.inputs.latencies import check_milliseconds
from ttosc_jax.inputs.names import is_missing, listed
from ttosc_jax.inputs.rows import Table, header_key, held_table, read_columns
from ttosc_jax.inputs.sheet import Column, Sheet, read_sheet

ENDS = (Column("from", True), Column("to", True))
RATE = Column("rate", units=numbers.MEGABITS_A_SECOND)
# A request goes and its answer returns, so a round trip counts whole.
LATENCY = Column("latency", units=numbers.MILLISECONDS, most=MOST_LATENCY_MS)
COLUMNS = (*ENDS, RATE, LATENCY)
FIELDS = {"link_mbps": RATE, "latency_ms": LATENCY}


class Links(NamedTuple):
    given: dict[str, np.ndarray]  # fields of the network; NaN where the config is to fill in
    drawn: np.ndarray  # [L, 2] for a map
    assumed: list[str]
    sheet: Sheet
    hops: np.ndarray | None = None  # as in `Inventory`


def read_links(files: Files, cells: Sequence[str], coordinates: Any) -> Links:
    assert files.links
    sheet = read_sheet(files.links, COLUMNS, files, MAX_CELLS**2, "links", _as_pairs)
    for facts in sheet.files:
        if facts["rows"] and not {"rate", "latency"} & {*facts["columns"]}:
            raise InputError(
                f"{facts['path']} has no column 'rate_mbps' or 'rtt_ms'. Its others are "
                f"{listed(facts['unused'])}. Choose as in --columns rtt_ms=HEADER."
            )
    has_rates = bool(sheet.listed({"": RATE})) or not sheet.places
    sheet = sheet if has_rates else _answered(sheet)
    named = dict.fromkeys(name for column in ENDS for name in sheet.values[column.role])
    others = [name for name in named if name not in cells]
    if files.multi_hop:
        if not has_rates:
            raise InputError(f"--multi-hop needs each link's rate, which {files.links} lacks.")
        return _over_routers(sheet, cells, others, coordinates)
    clouds = [name for name in others if name.casefold() == "cloud" and not has_rates][:1]
    found = _one_hop(sheet, cells, clouds, coordinates, repeats=not has_rates)
    count, assumed = len(cells), []
    given = {name: np.nan_to_num(table[:count, :count]) for name, table in found.items()}
    if not has_rates:
        measured = ~np.isnan(found["latency_ms"][:count, :count]) & ~np.eye(count, dtype=bool)
        given["link_mbps"] = np.where(measured, np.nan, 0)
        assumed.append(
            "link_mbps of the measured pairs: drawn from --link-mbps; others have no link"
        )
    if clouds and "latency_ms" in found:
        given["cloud_latency_ms"] = found["latency_ms"][:count, count]
        for site in np.flatnonzero(np.isnan(given["cloud_latency_ms"]))[:1]:
            raise InputError(
                f"{files.links} has round trips to the cloud, but not {cells[site]!r}'s."
            )
    linked = given["link_mbps"] != 0
    return Links(given, np.argwhere(np.triu(linked | linked.T, 1)), assumed, sheet)


def _answered(sheet: Sheet) -> Sheet:
    """Without the rows that have no round trip, as a ping that failed."""
    kept = np.flatnonzero(~np.isnan(sheet.values[LATENCY.role]))
    if not len(kept):
        raise InputError(f"{sheet.places[0]} has neither a rate nor a round trip.")
    values = {role: np.array(x)[kept] for role, x in sheet.values.items()}
    values |= {column.role: values[column.role].tolist() for column in ENDS}
    return sheet._replace(places=[sheet.places[i] for i in kept], values=values)


def _over_routers(
    sheet: Sheet, cells: Sequence[str], routers: list[str], coordinates: Any
) -> Links:
    from ttosc_jax.inputs.topology.paths import joined

    if len(routers) > MAX_CELLS:
        raise InputError(
            f"{sheet.files[0]['path']} has over {MAX_CELLS:,} routers. Use --topology."
        )
    direct = {k: np.nan_to_num(x) for k, x in _one_hop(sheet, cells, routers, coordinates).items()}
    ends = np.argwhere(rates := direct["link_mbps"])
    lags = direct.get("latency_ms", 0 * rates)
    found = joined(ends, rates[*ends.T], lags[*ends.T], len(rates), len(cells))
    hops = np.c_[ends, rates[*ends.T], lags[*ends.T]]
    assumed = [f"routers without a server: {listed(routers)}"] * bool(routers)
    given = {name: found[name] for name in direct}
    return Links(given, np.unique(np.sort(ends), axis=0), assumed, sheet, hops)


def _one_hop(
    sheet: Sheet, cells: Sequence[str], others: list[str], coordinates: Any, repeats: bool = False
) -> dict[str, np.ndarray]:
    """Among the cells and then the `others`, with NaN for no row. A row holds both ways, unless
    the way back has a row of its own. With `repeats`, a way's several rows give their median.
    """
    nodes, found = [*cells, *others], {}
    ends = [sheet.positions(column, nodes, "site") for column in ENDS]
    columns = sheet.listed(FIELDS) if sheet.places else {"link_mbps": np.zeros(0)}
    if "latency_ms" in columns:
        if coordinates is not None:
            coordinates = np.r_[coordinates, np.full((len(others), 2), np.nan)]
        apart_km = None if coordinates is None else distances_km(coordinates)[*ends]
        check_milliseconds(sheet, LATENCY.role, apart_km)
    for name, values in columns.items():
        table, seen = np.full((len(nodes), len(nodes)), np.nan), dict[tuple[int, int], list]()
        for place, start, end, value in zip(sheet.places, *ends, values.tolist(), strict=True):
            (earlier := seen.setdefault((start, end), [])).append(value)
            if earlier[0] != value and not repeats:
                way = f"{nodes[start]!r} to {nodes[end]!r}"
                raise InputError(f"{place}: {way} has another {FIELDS[name].role} above.")
        for pair, each in seen.items():
            table[pair] = each[0] if len(each) == 1 else np.median(each)
        found[name] = np.where(np.isnan(table), table.T, table)
    return found


def _as_pairs(table: Table) -> Table:
    """A matrix has the same names down its first column as along its header."""
    corner, *names = (name.strip() for name in table.header)
    down = {name.casefold(): name for name in table.sampled(0) if name}
    names = [down.get(name.casefold(), name) for name in names]
    is_pairs = {*table.sampled(1)} & {*names, *down.values()} - {""}
    if 2 * len({*down.values()} & {*names}) < max(3, len(down)) or is_pairs:
        return table
    lines, (starts, *columns) = read_columns(table, range(len(table.header)), MAX_CELLS + 1)
    rows = [
        (line, [start, end, value])
        for end, column in zip(names, columns, strict=True)
        for line, start, value in zip(lines, starts, column, strict=True)
        if end and start != end and not is_missing(value)
    ]
    words = [*map(header_key, re.split(r"[\s_(\[]+", corner))]
    units = [(c.role, x) for c in FIELDS.values() for x in words if x in (c.units or ())]
    role, unit = units[0] if units else ("latency", "ms")
    if not units and not any(numbers.split_unit(row[2])[1] for _, row in rows):
        warnings.warn(
            f"{table.path} is read as a matrix of round trips in ms. For another unit, or for "
            "rates, name that in its first cell, as in 'RTT (us)' or 'Mbps'.",
            stacklevel=1,
        )
    table.guesses.append("It is a matrix, from the site of the row to that of the column.")
    return held_table(table, ["from", "to", f"{role}_{unit}"], rows)
