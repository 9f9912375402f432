"""GraphML, GML and node-link JSON, as Topology Zoo and SNDlib networks are published."""

import collections
import io
import itertools
import json
import math
import re
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from ttosc_jax.config.scenario import MOST_LATENCY_MS
from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs import numbers
from ttosc_jax.inputs.containers import expand, sources
from ttosc_jax.inputs.names import is_missing
from ttosc_jax.inputs.rows import clean_name, damage, header_key
from ttosc_jax.inputs.text import Text, without_remarks

MOST_BYTES, MOST_NODES = 2**27, 20_000
OF_NODES = ("cpu_ghz", "storage_gb", "cloud_mbps", "cloud_latency_ms")
# A drawing's caption. Of a range, as in 10-20Gbps, the first number counts.
CAPTION = re.compile(
    r"(?:(\d+)\s*[x*]\s*)?(?<![\d.,])(\d+(?:\.\d+)?(?:e\d+)?)(?:\s*-\s*[\d.]+)?\s*([kmgt])(?:b|e\b|\b|ig)",
    re.IGNORECASE,
)
CARRIER = re.compile(r"\b(OC|STM)-?(\d+)", re.IGNORECASE)
KILOMETRES = {"km": 1.0, "m": 1e-3, "mi": 1.609344, "miles": 1.609344}
MBPS = {"k": 1e-3, "m": 1.0, "g": 1e3, "t": 1e6, "oc": 51.84, "stm": 155.52}


class Graph(NamedTuple):
    """NaN stands for what the file leaves out."""

    names: list[str]
    ids: list[str]
    coordinates: np.ndarray  # [N, 2]
    given: dict[str, np.ndarray]  # [N] by the field of `Network`
    ends: np.ndarray  # [L, 2]
    rate_mbps: np.ndarray  # [L]
    latency_ms: np.ndarray
    length_km: np.ndarray
    directed: bool
    facts: dict[str, Any]


def read_graph(pattern: str) -> Graph:
    path, graph, facts = _parsed(pattern)
    if not 0 < len(graph) <= MOST_NODES:
        raise InputError(f"{path} has {len(graph):,} nodes, but must have 1 to {MOST_NODES:,}.")
    ids, guesses = [_name(node) for node in graph], facts.setdefault("guesses", [])
    nodes = [
        _keyed(graph.graph.get("node_default"), attributes) for attributes in graph.nodes.values()
    ]
    names = _distinct([_name(x.get("label", x.get("name", ""))) for x in nodes], ids, guesses)
    places = [f"{path}, node {name!r}" for name in names]
    coordinates = np.array([*map(_place, places, nodes)])
    if (abs(coordinates) > (90, 180)).any():
        guesses.append("The positions are no latitudes and longitudes, and are not used.")
        coordinates[:] = np.nan
    given = {
        field: np.array([_number(*node, field) for node in zip(places, nodes, strict=True)])
        for field in OF_NODES
    }
    # Topology Zoo marks other operators' networks, and the junctions of shared lines.
    outside = np.array([(x.get("internal"), x.get("hyperedge")) for x in nodes], str)
    if (bare := ((outside == ("0", "1")).any(1) & np.isnan(given["storage_gb"]))).any():
        guesses.append(f"{bare.sum()} external node(s) or junction(s) hold no server.")
        given["storage_gb"][bare] = 0

    index, rows = {node: i for i, node in enumerate(graph)}, []
    for start, end, written in graph.edges(data=True):
        if start != end:
            link, a, b = _keyed(graph.graph.get("edge_default"), written), index[start], index[end]
            at = f"{path}, link {names[a]!r} to {names[b]!r}"
            rows.append((a, b, _rate(at, link), _latency(at, link), _length(at, link)))
    table = np.array(rows, float).reshape(-1, 5)
    facts |= {"table": "nodes", "rows": len(names), "columns": {}, "links": len(table)}
    rates, latencies, lengths = table[:, 2:].T
    return Graph(
        *(names, ids, coordinates, given, table[:, :2].astype(int)),
        *(rates, latencies, lengths, graph.is_directed(), facts),
    )


def _parsed(pattern: str) -> tuple[str, Any, dict[str, Any]]:
    found = []
    for source in sources(expand(pattern), {}):
        found.append((source, source.raw.read(MOST_BYTES + 1)))
        if len(found) > 1 or len(found[0][1]) > MOST_BYTES:
            raise InputError(f"{pattern} must be one topology of up to {MOST_BYTES // 2**20} MiB.")
    (path, _, packing), content = found[0]
    reader = Text(path, io.BufferedReader(io.BytesIO(content)))
    text = without_remarks("".join(reader.lines())).lstrip()
    form = {"<": "GraphML", "{": "node-link JSON"}.get(text[:1], "GML")
    with damage(path, f"{form} file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about ports and untyped keys
        if form == "GraphML":
            # Edges that share an id would be taken for one.
            text = re.sub(r"""(<edge\b[^>]*?)\sid\s*=\s*("[^"]*"|'[^']*')""", r"\1", text)
            graph = nx.parse_graphml(text, force_multigraph=True)
        elif form == "GML":
            # Files with parallel links often do not say so, or give them the same key.
            text = re.sub(r"(?m)^\s*(multigraph|key)\s+\S+\s*$", "", text)
            text = re.sub(
                r"\bgraph\s*\[(?![^\[]*\bmultigraph\b)", "graph [ multigraph 1 ", text, count=1
            )
            graph = nx.parse_gml(text, label=None)
        else:
            graph = _from_json(path, json.loads(text))
    facts = {"path": path, "format": form, "gzipped": "gzip" in packing, "packing": list(packing)}
    return path, graph, facts


def _from_json(path: str, document: dict[str, Any]) -> Any:
    edges = "edges" if "edges" in document else "links"
    if "nodes" not in document or edges not in document:
        raise InputError(f"{path} is no node-link JSON: it needs 'nodes', and 'edges' or 'links'.")
    graph = nx.node_link_graph(document | {"multigraph": True, "graph": {}}, edges=edges)
    if len(graph) != len(document["nodes"]):
        raise InputError(f"{path} lists a node twice, or has a link to one that it does not list.")
    return graph


def _keyed(defaults: Any, attributes: Mapping[str, Any]) -> dict[str, Any]:
    both = {**(defaults if isinstance(defaults, dict) else {}), **attributes}
    return {header_key(key): x for key, x in both.items() if x is not None and x != ""}


def _name(value: Any) -> str:
    return clean_name(str(value).encode(errors="replace").decode())


def _distinct(labels: list[str], ids: list[str], guesses: list[str]) -> list[str]:
    labels = [key if is_missing(label) else label for label, key in zip(labels, ids, strict=True)]
    counts, names = collections.Counter(labels), dict[str, None]()
    for label, key in zip(labels, ids, strict=True):
        name = label
        while name in names or counts[name] > (name == label):
            name = f"{name} ({key})"
        names[name] = None
    if shared := sum(count for count in counts.values() if count > 1):
        guesses.append(f"{shared} nodes share their labels, and are named LABEL (ID).")
    return list(names)


def _number(
    where: str, attributes: dict[str, Any], name: str, units: Any = None, *, signed: bool = False
) -> float:
    """With `units`, a value counts only if it names one."""
    if is_missing(text := str(attributes.get(header_key(name), ""))):
        return math.nan
    digits, unit = numbers.split_unit(text)
    if units and not unit:
        return math.nan
    value = numbers.to_number(digits, ".") * (
        (units or {}).get(header_key(unit), math.nan) if unit else 1
    )
    if not (abs(value) < 1e18 and (signed or value >= 0)):
        kind = "a number" if signed else "a number from 0 up"
        raise InputError(f"{where}: {name} is {text[:60]!r}, but must be {kind}.")
    return value


def _place(where: str, attributes: dict[str, Any]) -> list[float]:
    if isinstance(position := attributes.get("pos"), list | tuple) and len(position) == 2:
        attributes = {"lon": position[0], "lat": position[1]} | attributes
    spellings = (("latitude", "lat"), ("longitude", "lon", "lng", "long"))
    keys = (next((key for key in names if key in attributes), names[0]) for names in spellings)
    found = [_number(where, attributes, key, signed=True) for key in keys]
    return [math.nan] * 2 if np.isnan(found).any() else found


def _rate(where: str, attributes: dict[str, Any]) -> float:
    unit = MBPS.get(str(attributes.get("linkspeedunits", "")).lower(), math.nan)
    for name, factor in {"rate_mbps": 1, "rate_gbps": 1e3, "LinkSpeedRaw": 1e-6}.items():
        if not math.isnan(rate := _number(where, attributes, name)):
            return rate * factor
    if unit > 0 and (speed := numbers.to_number(str(attributes.get("linkspeed")), ".")) > 0:
        return speed * unit
    for name in ("bandwidth", "capacity", "rate", "linklabel", "linktype"):
        caption = re.sub(r"(?<=\d),(?=\d{3}\b)", "", str(attributes.get(name, "")))
        if match := CAPTION.search(caption := re.sub(r"(?<=\d),(?=\d)", ".", caption)):
            return int(match[1] or 1) * float(match[2]) * MBPS[match[3].lower()]
        if match := CARRIER.search(caption):
            return int(match[2]) * MBPS[match[1].lower()]
    return math.nan


def _length(where: str, attributes: dict[str, Any]) -> float:
    """In kilometres, unless its name or its value has another unit."""
    for name, unit in itertools.product(
        ("dist", "distance", "length", "len", ""), ("", *KILOMETRES)
    ):
        if (name or unit == "km") and not is_missing(text := str(attributes.get(name + unit, ""))):
            has_unit = numbers.split_unit(text)[1]
            found = _number(where, attributes, name + unit, KILOMETRES if has_unit else None)
            return found if has_unit else found * KILOMETRES[unit or "km"]
    return math.nan


def _latency(where: str, attributes: dict[str, Any]) -> float:
    each = [_number(where, attributes, "latency_ms"), _number(where, attributes, "delay_ms")]
    each += [
        _number(where, attributes, name, numbers.MILLISECONDS) for name in ("latency", "delay")
    ]
    latency_ms = next((x for x in each if x >= 0), math.nan)
    if latency_ms > MOST_LATENCY_MS:
        raise InputError(f"{where}: {latency_ms:g} ms is over the limit of {MOST_LATENCY_MS} ms.")
    return latency_ms
