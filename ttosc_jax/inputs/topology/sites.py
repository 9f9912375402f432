"""From a graph to the network's sites and ways, with all that had to be assumed."""

from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.config.inputs import Files
from ttosc_jax.config.scenario import MAX_CELLS, Scenario
from ttosc_jax.core.errors import InputError, suggest
from ttosc_jax.inputs.geography import arc_km, on_sphere
from ttosc_jax.inputs.topology.graphs import Graph, read_graph
from ttosc_jax.inputs.topology.paths import both_ways, joined

# Light in glass.
FIBRE_MS_A_KM = 0.005


class Topology(NamedTuple):
    found: dict[str, Any]  # fields of `Inventory`
    given: dict[str, np.ndarray]
    facts: dict[str, Any]
    assumed: list[str]


def read_topology(
    scenario: Scenario, files: Files, cells: tuple[str, ...], coordinates: np.ndarray | None
) -> Topology:
    """The nodes are the sites. If a table lists the `cells`, the other nodes only forward."""
    graph, assumed = read_graph(str(files.topology)), list[str]()
    sites, count = _sites(graph, cells), len(graph.names)
    order = np.r_[sites, np.setdiff1d(range(count), sites)]
    ends, places = np.argsort(order)[graph.ends], graph.coordinates[order]
    links = np.unique(np.sort(ends), axis=0)
    if coordinates is not None:
        places[: len(sites)] = coordinates
    if 0 < (unplaced := np.isnan(places[:, 0]).sum()) < count:
        assumed.append(f"coordinates of {unplaced} of {count} nodes: amid their neighbours")
        places = _placed(places, links)
    if count > len(sites):
        assumed.append(f"{count - len(sites)} nodes that --sites lacks: routers without a server")

    def filled(values: np.ndarray, others: Any, name: str, how: str) -> np.ndarray:
        if (taken := np.isnan(values) & ~np.isnan(others)).any():
            assumed.append(f"{name} of {taken.sum()} of {len(values)} links: {how}")
        return np.where(taken, others, values)

    fastest, per_km = scenario.link_mbps[1], files.latency_ms_per_km or FIBRE_MS_A_KM
    rates = filled(graph.rate_mbps, fastest, "rate_mbps", f"{fastest:g}, the highest --link-mbps")
    points = on_sphere(places)[ends]
    apart_km = arc_km(np.linalg.norm(points[:, 0] - points[:, 1], axis=-1))
    km = np.where(np.isnan(graph.length_km), apart_km, graph.length_km)
    least = scenario.latency_ms[0]
    how = f"{least:g} plus {per_km:g} for each km (--latency-ms-per-km)"
    lags = filled(graph.latency_ms, least + per_km * km, "latency_ms", how)
    lags = filled(lags, least, "latency_ms", f"{least:g}, the lowest --latency-ms")
    hops = both_ways(ends, rates, lags, directed=graph.directed)
    given = joined(*hops, count, len(sites))
    if apart := (given["link_mbps"] == 0).sum() - len(sites):
        assumed.append(f"no way between {apart // 2:,} pair(s) of sites")
    given |= {field: x[sites] for field, x in graph.given.items() if not np.isnan(x[sites]).all()}

    found = {"cells": cells or tuple(graph.names[i] for i in sites), "links": links}
    found["hops"] = np.column_stack(hops)
    if not np.isnan(places).any():
        found |= {"coordinates": places[: len(sites)], "routers": places[len(sites) :]}
    return Topology(found, given, graph.facts, assumed)


def _sites(graph: Graph, cells: tuple[str, ...]) -> np.ndarray:
    path = graph.facts["path"]
    if not cells and len(graph.names) > MAX_CELLS:
        raise InputError(
            f"{path} has {len(graph.names):,} nodes, over the limit of {MAX_CELLS:,} sites. List "
            "those with a server in --sites; the others then only forward."
        )
    index = {name: i for names in (graph.ids, graph.names) for i, name in enumerate(names)}
    for name in (name for name in cells if name not in index):
        raise InputError(
            f"{path} has no node for the site {name!r}. {suggest(name, graph.names[:200])}"
        )
    sites = [index[name] for name in cells or graph.names]
    if len(set(sites)) < len(sites):
        raise InputError(f"--sites lists a node of {path} both by its label and by its id.")
    return np.array(sites)


def _placed(places: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Outwards from the nodes that have coordinates. One that reaches none is amid all."""
    points, (one, other) = np.nan_to_num(on_sphere(places)), np.r_[ends, ends[:, ::-1]].T
    while (reaching := ~points[one].any(1) & points[other].any(1)).any():
        known = points[other[reaching]]
        np.add.at(points, one[reaching], known / np.linalg.norm(known, axis=1, keepdims=True))
    points[~points.any(1)] = np.nansum(on_sphere(places), 0)
    x, y, z = points.T
    guessed = np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]).T
    return np.where(np.isnan(places), guessed, places)
