"""Cases and checks for the scheduler, which hold on every path."""

import dataclasses
import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from cost_models import CUBIC
from reference import descended_delay, random_network, routed_delay, slot_delay

import ttosc_jax as tt

# CVXPY's delays for `regimes`, by the number of cells.
OPTIMA = json.loads((Path(__file__).parent / "data" / "optima.json").read_text())
# Each model, its `busy_s` in NumPy, and the load at which one more task adds a given price.
MODELS = {
    "paper": (None, lambda x, s: x**2 / s, lambda price, s: price * s / 2),
    "cubic": (CUBIC, lambda x, s: x**3 / s, lambda price, s: np.sqrt(price * s / 3)),
    "queue": (
        tt.QueueModel(60),
        lambda x, s: np.where(x < 60 * s, x / np.maximum(s - x / 60, 1e-300), np.inf),
        lambda price, s: 60 * s * (1 - np.maximum(price * s, 1) ** -0.5),
    ),
}
SCALED = ("cpu_ghz", "link_mbps", "cloud_mbps", "cloud_ghz", "task_mbit", "task_gcycles", "demand")


def scaled_case(seed, cells, services=4):
    """Two of the quantities are each multiplied by a number from 1e-6 to 1e6."""
    rng = np.random.default_rng(seed)
    network = random_network(rng, cells, services)
    values = {name: getattr(network, name, None) for name in SCALED}
    values["demand"] = rng.exponential(6, (cells, services)) * (rng.random((cells, services)) < 0.8)
    for name in (SCALED[seed % len(SCALED)], rng.choice(SCALED)):
        values[name] = values[name] * 10 ** rng.uniform(-6, 6)
    demand = values.pop("demand").astype(np.float32).astype(float)
    return dataclasses.replace(network, **values), rng.random(demand.shape) < 0.7, demand


def check_certificate(name, method, network, deployment, demand):
    """Returns whether the routing was certified."""
    model, busy_s, load_at = MODELS[name]
    found = jax.device_get(tt.schedule(network, deployment, demand, model=model, method=method))
    feasible_s = descended_delay(network, deployment, demand, busy_s, load_at)
    true_s = routed_delay(network, deployment, demand, found.routing, busy_s)
    assert found.delay == pytest.approx(true_s, rel=2e-4)
    assert found.delay - found.gap <= feasible_s * (1 + 1e-6)
    assert not found.converged or true_s <= feasible_s * 1.0012
    return found.converged


def check_result(result, network, deployment, demand, optimum):
    assert result.converged
    assert result.routing.min() >= 0
    np.testing.assert_allclose(result.routing.sum(-1), 1, atol=1e-5)
    assert not (result.routing[..., :-1] * ~deployment.T[:, None]).any()
    recomputed = slot_delay(network, deployment, demand, result.routing)
    assert result.delay == pytest.approx(recomputed, rel=2e-5)
    assert result.delay == pytest.approx(optimum, rel=1e-3)
    assert result.delay - optimum - 1e-7 * optimum <= result.gap <= 1.001e-3 * optimum


def solved_cases():
    if "TTOSC_CASES" not in os.environ:
        pytest.skip("TTOSC_CASES names no file of cases")
    cases = list(map(json.loads, Path(os.environ["TTOSC_CASES"]).read_text().splitlines()))
    assert cases
    for case in cases:
        arrays = np.array(case["deployment"], bool), np.array(case["demand"], float)
        yield tt.Network(**case["network"]), *arrays, case["delay_s"]
