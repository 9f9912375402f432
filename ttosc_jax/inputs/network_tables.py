"""Read the tables of sites, services, links and the present deployment."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from ttosc_jax.config.costs import MOST_PRICE, MOST_WATTS
from ttosc_jax.config.inputs import Files, Log
from ttosc_jax.config.scenario import MAX_CELLS, MAX_SERVICES, MOST_LATENCY_MS, Scenario
from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs import links, listings, numbers
from ttosc_jax.inputs.cores import with_cores
from ttosc_jax.inputs.geography import distances_km, links_by_distance
from ttosc_jax.inputs.inventory import Inventory
from ttosc_jax.inputs.latencies import check_milliseconds
from ttosc_jax.inputs.match_columns import MATCH_COLUMNS, read_matches
from ttosc_jax.inputs.rule_columns import RULE_COLUMNS, read_rules
from ttosc_jax.inputs.sheet import Column, Sheet, read_sheet

SITE, SERVICE = Column("site_name", required=True), Column("service_name", required=True)
PLACE = (Column("latitude", False, {}, -90, 90), Column("longitude", False, {}, -180, 180))
# By the field of `Network` that each fills.
OF_SITES = {
    "cpu_ghz": Column("cpu", units=numbers.GIGAHERTZ, positive=True),
    "storage_gb": Column("storage", units=numbers.GIGABYTES),
    "cloud_mbps": Column("cloud", units=numbers.MEGABITS_A_SECOND, positive=True),
}
OF_SERVICES = {
    "service_gb": Column("size", required=True, units=numbers.GIGABYTES),
    "task_mbit": Column("task_size", units=numbers.MEGABITS),
    "task_gcycles": Column("cycles", units=numbers.GIGACYCLES, positive=True),
}
MEMORY = Column("memory", units=numbers.MEMORY_GIGABYTES, lenient=True)
CORES = Column("cores", units={}, most=1e6, positive=True)
CPU_TIME, CLOUD_TIME, TARGET = (
    Column(role, units=numbers.MILLISECONDS, positive=True, lenient=True)
    for role in ("cpu_time", "cloud_time", "p95")
)
WEIGHT = Column("weight", units={}, most=1e18)
# Given for every row or for none. A gap is no 0, and no default could stand in for it.
CLOUD_LATENCY = Column("cloud_latency", units=numbers.MILLISECONDS, most=MOST_LATENCY_MS)
SITE_TARIFF = {
    "idle_w": Column("idle", units=numbers.WATTS, most=MOST_WATTS),
    "busy_w": Column("busy", units=numbers.WATTS, most=MOST_WATTS),
    "replica_hour_price": Column("replica_hour_price", units={}, most=MOST_PRICE),
}
SERVICE_TARIFF = {"cloud_task_price": Column("cloud_task_price", units={}, most=MOST_PRICE)}


def read_inventory(
    log: Log, scenario: Scenario, files: Files, has_cloud_ghz: bool = False
) -> Inventory:
    """Unless the user `has_cloud_ghz`, the cloud of sites with cores is as fast as one of those."""
    found, given, read = dict[str, Any](), dict[str, Any](), []
    columns: tuple[Column, ...]
    tariff, assumed = dict[str, np.ndarray](), list[str]()
    with_rules, unused, cpu_ms = not files.no_rules, list[str](), np.array([np.nan])
    if files.sites:
        columns = (SITE, *PLACE, CLOUD_LATENCY, CORES, *OF_SITES.values(), *SITE_TARIFF.values())
        columns += (MEMORY,) * with_rules
        sheet = read_sheet(
            files.sites,
            columns,
            files,
            MAX_CELLS,
            "sites",
            lambda x: listings.as_sites(x, files.columns),
        )
        found |= {"cells": _names(sheet, SITE), "coordinates": _whole(sheet, PLACE)}
        given |= {field: sheet.values[column.role] for field, column in OF_SITES.items()}
        given |= _if_any(sheet, "memory_gb", MEMORY, blank=MEMORY.most)
        given |= sheet.listed({"cores": CORES})
        unused += sheet.unused(columns, [MEMORY] * files.no_rules)
        tariff |= sheet.listed(SITE_TARIFF)
        for row in np.flatnonzero(sheet.values["busy"] < sheet.values["idle"])[:1]:
            raise InputError(f"{sheet.cell(row, 'busy')} is below the watts of the idle site.")
        if lags := sheet.listed({"cloud_latency_ms": CLOUD_LATENCY}):
            check_milliseconds(sheet, CLOUD_LATENCY.role)
            given |= lags
        read += sheet.files
    if files.services:
        columns = (SERVICE, *OF_SERVICES.values(), *([] if log.is_given else [WEIGHT]))
        columns += (
            CPU_TIME,
            CLOUD_TIME,
            TARGET,
            *MATCH_COLUMNS,
            *SERVICE_TARIFF.values(),
            *(MEMORY, *RULE_COLUMNS) * with_rules,
        )
        sheet = of_services = read_sheet(
            files.services, columns, files, MAX_SERVICES, "services", listings.as_services
        )
        found["services"], found["matches"] = _names(sheet, SERVICE), read_matches(sheet)
        given |= {field: sheet.values[column.role] for field, column in OF_SERVICES.items()}
        given |= _if_any(sheet, "service_memory_gb", MEMORY, blank=0)
        given |= _if_any(sheet, "cloud_ms", CLOUD_TIME, blank=np.nan)
        unused += sheet.unused(columns, (MEMORY, *RULE_COLUMNS) * files.no_rules)
        cpu_ms = sheet.values[CPU_TIME.role]
        if not np.isnan(cpu_ms + given["task_gcycles"]).all():
            unused.append(
                f"{sheet.files[0]['path']}: task_gcycles is not used where cpu_ms is given."
            )
        if not np.isnan(sheet.values[TARGET.role]).all():
            found["p95_ms"] = sheet.values[TARGET.role]
        tariff |= sheet.listed(SERVICE_TARIFF)
        read += sheet.files
        if WEIGHT in columns and (weights := _whole(sheet, [WEIGHT])) is not None:
            if not weights.any():
                raise InputError(f"{sheet.places[0]}: this and every other weight is 0.")
            found["weights"] = weights[:, 0]
    if files.topology:
        from ttosc_jax.inputs.topology.sites import read_topology  # NetworkX is slow to load

        graph = read_topology(scenario, files, found.get("cells", ()), found.get("coordinates"))
        for field, values in graph.given.items():  # a table comes first
            tabled = given.get(field, values)
            given[field] = np.where(np.isnan(tabled), values, tabled)
        found, read, assumed = found | graph.found, [*read, graph.facts], graph.assumed
    elif files.links:
        ways, found["links"], assumed, sheet, found["hops"] = links.read_links(
            files, found["cells"], found["coordinates"]
        )
        given = ways | given  # the sites' table comes first
        unused += sheet.unused(links.COLUMNS)
        read += sheet.files
    elif found.get("coordinates") is not None:
        given["link_mbps"] = links_by_distance(
            found["coordinates"], scenario.link_mbps, files.link_km
        )
    if files.latency_ms_per_km and not files.topology:
        if found["coordinates"] is None or "latency_ms" in given:
            fault = "--links has latencies already" if "latency_ms" in given else "--sites has none"
            raise InputError(f"latency_ms_per_km works from coordinates, but {fault}.")
        far_ms = files.latency_ms_per_km * distances_km(found["coordinates"])
        given["latency_ms"] = scenario.latency_ms[0] + far_ms
    if files.services and with_rules:
        found["rules"] = read_rules(of_services, found.get("cells", ()))
    if ("memory_gb" in given) != ("service_memory_gb" in given):
        lacking = "services" if "memory_gb" in given else "sites"
        assumed.append(f"memory limits nothing, since the {lacking} state none")
    derived, guessed = with_cores(given, cpu_ms, has_cloud_ghz)
    given, assumed = given | derived, assumed + guessed
    inventory = Inventory(
        **found, unused=tuple(unused), given=given, files=tuple(read), tariff=tariff
    )
    return dataclasses.replace(
        inventory, assumed=(*assumed, *_assumptions(log, scenario, files, inventory))
    )


def read_deployment(
    patterns: Sequence[str], files: Files, cells: Sequence[str], services: Sequence[str]
) -> tuple[np.ndarray, list[str]]:
    """[M, J] from a row for each service on a site, and the unused columns in words."""
    sheet = read_sheet(patterns, (SITE, SERVICE), files, MAX_CELLS * MAX_SERVICES, "deployment")
    deployment = np.zeros((len(cells), len(services)), bool)
    deployment[
        sheet.positions(SITE, cells, "site"), sheet.positions(SERVICE, services, "service")
    ] = True
    return deployment, [] if sheet.is_ours else sheet.unused((SITE, SERVICE))


def _names(sheet: Sheet, column: Column) -> tuple[str, ...]:
    first: dict[str, str] = {}
    for place, name in zip(sheet.places, sheet.values[column.role], strict=True):
        if first.setdefault(name, place) != place:
            raise InputError(f"{place}: {name!r} is listed already, in {first[name]}.")
    return tuple(first)


def _whole(sheet: Sheet, columns: Sequence[Column]) -> np.ndarray | None:
    """Values that every row has, or none does."""
    values = np.stack([sheet.values[column.role] for column in columns], 1)
    if np.isnan(values).all():
        return None
    for row, column in np.argwhere(np.isnan(values))[:1]:
        raise InputError(f"{sheet.places[row]} has no {columns[column].role}.")
    return values


def _if_any(sheet: Sheet, name: str, column: Column, blank: float) -> dict[str, np.ndarray]:
    values = sheet.values.get(column.role, [np.nan])
    return {} if np.isnan(values).all() else {name: np.where(np.isnan(values), blank, values)}


def _assumptions(log: Log, scenario: Scenario, files: Files, inventory: Inventory) -> list[str]:
    lines = []
    for kind, fields in (("sites", OF_SITES), ("services", OF_SERVICES)):
        for field in fields:
            missing = np.isnan(inventory.given.get(field, [np.nan]))
            options = [f"{value:g}" for value in getattr(scenario, field)]
            value = options[0] if len(options) == 1 else f"drawn from {', '.join(options)}"
            whom = "all" if missing.all() else f"{missing.sum()} of {len(missing)}"
            lines += [f"{field} of {whom} {kind}: {value}"] * bool(missing.any())
    low, high = scenario.link_mbps
    if "link_mbps" not in inventory.given:
        lines.append(f"link_mbps between all sites: drawn from {low:g} to {high:g}")
    elif not (files.links or files.topology):
        lines.append(
            f"link_mbps by distance: {high:g} at 0 km, falling evenly to {low:g} at "
            f"{files.link_km:g} km, and no link beyond"
        )
    (low, high), clouds = scenario.latency_ms, scenario.cloud_latency_ms
    if files.latency_ms_per_km and not files.topology:
        lines.append(
            f"latency_ms by distance: {low:g} plus {files.latency_ms_per_km:g} for each km of the "
            "great circle"
        )
    elif high and "latency_ms" not in inventory.given:
        lines.append(f"latency_ms between all sites: drawn from {low:g} to {high:g}")
    if any(clouds) and "cloud_latency_ms" not in inventory.given:
        lines.append(f"cloud_latency_ms of all sites: {' or '.join(f'{x:g}' for x in clouds)}")
    elif "cores" in inventory.given and "cloud_latency_ms" not in inventory.given:
        lines.append("cloud_latency_ms of all sites: 0")
    if "cores" in inventory.given and not (high or "latency_ms" in inventory.given):
        lines.append("latency_ms between all sites: 0")
    if np.isnan(inventory.given.get("cloud_ms", np.nan)).any():
        speed = (
            "that of a site's core" if "cloud_ghz" in inventory.given else f"{scenario.cloud_ghz:g}"
        )
        lines.append(f"cloud_ghz for each task: {speed}")
    if not log.is_given:
        by = "Zipf's law" if inventory.weights is None else "the services' weights"
        lines.append(
            f"demand: synthetic, {scenario.users[0]} to {scenario.users[1]} users a site, by {by}"
        )
    return lines
