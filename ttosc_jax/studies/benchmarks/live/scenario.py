"""Three sites with room for two of six services each, and demand whose ranking turns midway."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.core.network import Network

SITES, SERVICES = ("north", "south", "west"), ("maps", "chat", "scan", "news", "mail", "shop")
SLOT_S, SLOTS = 1, 5
# A replica beside another has two workers, each of which takes 50 ms. The cloud takes 330 ms.
# No link of these servers ever fills, so the controller is told of fast ones and a long way.
NETWORK = Network(
    service_gb=[1] * 6,
    task_mbit=[1] * 6,
    task_gcycles=[1] * 6,
    storage_gb=[2] * 3,
    cpu_ghz=[80] * 3,
    link_mbps=np.full((3, 3), 1000),
    cloud_mbps=[1000] * 3,
    cloud_ghz=10,
    latency_ms=15,
    cloud_latency_ms=229,
    cores=[4] * 3,
    cloud_ms=[100] * 6,
)
# Requests a second that would keep every worker busy.
FULL_LOAD = (120, 80, 40)


def rates(shifted: bool, load: float = 1) -> np.ndarray:
    """[M, J] requests a second, by Zipf's law. The shift reverses sites and services."""
    odds = np.arange(1.0, 7) ** -1.2
    each = load * np.outer(FULL_LOAD, odds / odds.sum())
    return each[::-1, ::-1] if shifted else each


def popular() -> np.ndarray:
    """[M, J] each site's most requested services before the shift."""
    return np.argsort(np.argsort(-rates(False), 1), 1) < NETWORK.storage_gb[:, None]


def control_flags(folder: Path) -> list[Any]:
    """Its tables are written to `folder`."""
    write_table(
        folder / "sites.csv",
        ["name", "cores", "cpu_ghz"],
        *zip(SITES, NETWORK.cores, NETWORK.cpu_ghz, strict=True),
    )
    write_table(
        folder / "services.csv",
        ["name", "size_gb", "cloud_ms"],
        *zip(SERVICES, NETWORK.service_gb, NETWORK.cloud_ms, strict=True),
    )
    flags = ["--sites", folder / "sites.csv", "--services", folder / "services.csv"]
    for name in ("task_mbit", "task_gcycles", "storage_gb", "cloud_mbps", "cloud_latency_ms"):
        flags += [f"--{name.replace('_', '-')}", np.max(getattr(NETWORK, name))]
    flags += ["--link-mbps", *[NETWORK.link_mbps.max()] * 2]
    flags += ["--latency-ms", *[NETWORK.latency_ms.max()] * 2]
    flags += ["--cpu-split", "equal"]  # each replica has workers of its own
    return [*flags, "--slot-seconds", SLOT_S, "--slots-per-frame", SLOTS]


def write_table(path: Path, *rows: Any) -> None:
    with path.open("w", newline="") as file:
        csv.writer(file).writerows(rows)
