"""Draw a scenario's network and lasting popularity.

Every quantity, and every row of a table, has a random stream of its own. So a change to one
setting leaves the rest as it was, and 5 cells are the first 5 of 9.
"""

import zlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ttosc_jax.config.scenario import Scenario
from ttosc_jax.core.arrays import namespace
from ttosc_jax.core.network import Network


def draw_network(scenario: Scenario) -> Network:
    def uniforms(name: str, count: int, columns: int = 0) -> np.ndarray:
        if not columns:
            return _stream(scenario, name).random(count)
        return np.stack([_stream(scenario, name, m).random(columns) for m in range(count)])

    return network_from(scenario, uniforms)


def network_from(scenario: Scenario, uniforms: Callable[..., Any]) -> Network:
    """`uniforms(name, *shape)` gives each quantity's draws, in NumPy or JAX."""
    cells, services = scenario.num_cells, scenario.num_services

    def pick(name: str, count: int) -> Any:
        return _picked(getattr(scenario, name), uniforms(name, count))

    def by_pair(name: str) -> Any:
        low, high = getattr(scenario, name)
        return low + (high - low) * uniforms(name, cells, cells) if high else np.zeros((cells,) * 2)

    return Network(
        service_gb=pick("service_gb", services),
        task_mbit=pick("task_mbit", services),
        task_gcycles=pick("task_gcycles", services),
        storage_gb=pick("storage_gb", cells),
        cpu_ghz=pick("cpu_ghz", cells),
        link_mbps=by_pair("link_mbps"),
        cloud_mbps=pick("cloud_mbps", cells),
        cloud_ghz=scenario.cloud_ghz,
        latency_ms=by_pair("latency_ms"),
        cloud_latency_ms=pick("cloud_latency_ms", cells) if any(scenario.cloud_latency_ms) else 0,
    )


def draw_each(scenario: Scenario, name: str, options: Sequence[float], count: int) -> np.ndarray:
    return _picked(options, _stream(scenario, name).random(count))


def _picked(options: Sequence[float], draws: Any) -> Any:
    return namespace(draws).asarray(options, float)[(draws * len(options)).astype(int)]


def draw_lasting_scores(scenario: Scenario, phase: int = 0) -> np.ndarray:
    """[1 + M, J] standard normal scores: the part common to all cells, then each cell's own."""
    name = f"scores {phase}" if phase else "scores"
    rows = (_stream(scenario, name, row) for row in range(1 + scenario.num_cells))
    return np.stack([row.standard_normal(scenario.num_services) for row in rows])


def _stream(scenario: Scenario, name: str, row: int = 0) -> np.random.RandomState:
    # Unlike Generator, RandomState promises the same numbers in every NumPy release.
    return np.random.RandomState([scenario.scenario_seed, zlib.crc32(name.encode()), row])
