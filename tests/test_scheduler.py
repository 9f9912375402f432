import dataclasses
import json
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import optimal_delay, random_network, slot_delay

from ttosc_jax import Network, schedule

LOADS = {"usual": (6, 0.8), "heavy": (400, 1), "sparse": (2, 0.15), "fractional": (0.3, 0.8)}


def check(network, deployment, demand, optimum):
    result = jax.device_get(schedule(network, deployment, demand))
    assert result.converged
    assert result.routing.min() >= 0
    np.testing.assert_allclose(result.routing.sum(-1), 1, atol=1e-5)
    assert not (result.routing[..., :-1] * ~deployment.T[:, None]).any()
    recomputed = slot_delay(network, deployment, demand, result.routing)
    assert result.delay == pytest.approx(recomputed, rel=2e-5)
    assert result.delay == pytest.approx(optimum, rel=1e-3)
    assert result.delay - optimum - 1e-7 * optimum <= result.gap <= 1.001e-3 * optimum


def small_case(seed=0, batch=()):
    rng = np.random.default_rng(seed)
    network = random_network(rng, 3, 4)
    return network, rng.random((*batch, 3, 4)) < 0.7, rng.poisson(9, (*batch, 3, 4))


@pytest.mark.parametrize("cells", [1, 3, 7, 13, 40])
def test_agrees_with_cvxpy_and_certifies_it(cells):
    for seed in range(16):
        rng = np.random.default_rng([cells, seed])
        mean, share = list(LOADS.values())[seed % 4]
        network = random_network(rng, cells, 4, uneven=seed < 12, slow=seed % 8 > 3)
        demand = rng.exponential(mean, (cells, 4)) * (rng.random((cells, 4)) < share)
        if seed >= 12:  # ties
            same = {"link_mbps": np.full((cells, cells), 100), "cloud_mbps": np.full(cells, 5)}
            network, demand = dataclasses.replace(network, **same), mean * (demand > 0)
        deployment = rng.random((cells, 4)) < [0.05, 0.2, 0.5, 1]
        check(network, deployment, demand, optimal_delay(network, deployment, demand))


@pytest.mark.skipif("TTOSC_CASES" not in os.environ, reason="TTOSC_CASES names no file of cases")
def test_solved_cases():
    cases = list(map(json.loads, Path(os.environ["TTOSC_CASES"]).read_text().splitlines()))
    assert cases
    for case in cases:
        arrays = np.array(case["deployment"], bool), np.array(case["demand"], float)
        check(Network(**case["network"]), *arrays, case["delay_s"])


def test_a_slot_without_tasks_has_no_delay_and_valid_rows():
    network, deployment, demand = small_case()
    check(network, deployment, 0 * demand, 0.0)


def test_no_task_crosses_a_missing_link():
    network, deployment, demand = small_case()
    result = schedule(dataclasses.replace(network, link_mbps=np.zeros((3, 3))), deployment, demand)
    assert not (result.routing[..., :-1] * demand.T[..., None] * (1 - np.eye(3))).any()
    assert result.converged


def test_batches_broadcast_and_vmap_gives_the_same():
    network, deployment, demand = small_case(batch=(70, 5))
    whole = schedule(network, deployment[:, :1], demand)
    mapped = jax.jit(jax.vmap(lambda d, n: schedule(network, d, n)))(deployment[:, 0], demand)
    assert whole.routing.shape == (70, 5, 4, 3, 4)
    np.testing.assert_allclose(mapped.delay, whole.delay, rtol=1e-5)
    for e in range(0, 70, 9):
        alone = schedule(network, deployment[e, 0], demand[e, 2])
        assert alone.delay == pytest.approx(float(whole.delay[e, 2]), rel=1e-3)


def test_the_iteration_cap_is_announced_and_the_gap_still_holds():
    network, deployment, demand = small_case(1)
    deployment[:] = True
    with pytest.warns(RuntimeWarning, match="reached the cap"):
        result = schedule(network, deployment, demand, tolerance=1e-5, max_iterations=1)
    assert not result.converged
    assert result.gap >= result.delay - optimal_delay(network, deployment, demand)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d, n: (d, n * np.nan), r"demand\[0, 0\] is nan"),
        (lambda d, n: (d, -1 - n), r"demand\[0, 0\] is -"),
        (lambda d, n: (d.T, n), "3 cells, 4 services"),
        (lambda d, n: (d + 0.5, n), "0 or 1"),
        (lambda d, n: ([d, d], [n, n, n]), "do not broadcast"),
    ],
)
def test_bad_arrays_are_named(change, message):
    network, *arrays = small_case()
    with pytest.raises(ValueError, match=message):
        schedule(network, *change(*arrays))


@pytest.mark.parametrize(
    "change",
    [{"cpu_ghz": [1, 0, 1]}, {"task_mbit": [1]}, {"cloud_ghz": np.nan}, {"storage_gb": "a"}],
)
def test_bad_networks_are_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        dataclasses.replace(small_case()[0], **change)
