"""Queues and latency, against CVXPY, brute force and a simulation."""

import dataclasses

import jax
import numpy as np
import pytest
from reference import (
    brute_force_delay,
    frame_delay,
    optimal_delay,
    queue_cost,
    random_network,
    regimes,
    with_latency,
)
from scipy.optimize import brentq
from simulation import simulate_queues

import ttosc_jax as tt
from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.evaluation.tails import Tails
from ttosc_jax.model.checked import system_of
from ttosc_jax.planning.bounds.aggregated.bound import aggregated_lower_bound

SLOT_S = 2.5
QUEUE, SOLVE = tt.QueueModel(SLOT_S), queue_cost(SLOT_S)


def check_routing(network, deployment, demand):
    """Returns the highest utilisation."""
    result = jax.device_get(tt.schedule(network, deployment, demand, model=QUEUE))
    optimum = optimal_delay(network, deployment, demand, SOLVE)
    assert result.converged
    assert result.delay == pytest.approx(optimum, rel=1.1e-3)
    assert result.delay - optimum * (1 + 1e-5) <= result.gap
    np.testing.assert_allclose(result.routing.sum(-1), 1, atol=1e-5)
    load = np.einsum("jmn,mj->nj", result.routing[..., :-1], demand)
    assert not load[~deployment].any()
    used = load * network.task_gcycles * (deployment.sum(1) / network.cpu_ghz / SLOT_S)[:, None]
    assert used.max() < 1
    return used.max()


@pytest.mark.parametrize("cells", [3, 13])
def test_queues_with_latency_route_as_cvxpy_does(cells):
    for seed, (network, deployment, demand) in enumerate(regimes(cells)):
        check_routing(with_latency(network, seed), deployment, demand)


@pytest.mark.parametrize("cells", [3, 13])
@pytest.mark.parametrize("offered", [0.99, 1.5, 100])
def test_a_slow_cloud_fills_the_queues_but_never_overloads_one(cells, offered):
    rng = np.random.default_rng(cells)
    network = with_latency(random_network(rng, cells, 4), 0)
    network = dataclasses.replace(network, cloud_mbps=np.full(cells, 1e-3))
    deployment = (rng.random((cells, 4)) < 0.6) | np.eye(cells, 4, dtype=bool).any(1)[:, None]
    capacity = SLOT_S * (network.cpu_ghz / deployment.sum(1).clip(1)) @ deployment
    demand = offered * rng.dirichlet(np.ones(cells), 4).T * capacity / network.task_gcycles
    assert check_routing(network, deployment, demand) > 0.985


def test_queues_are_planned_and_bounded_near_brute_force():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        network = with_latency(random_network(rng, 2, 4, slow=seed % 2), seed)
        frame = rng.poisson(rng.exponential([2, 10, 60][seed % 3], (2, 4)), (1, 2, 4))
        optimum = brute_force_delay(network, frame, SOLVE)
        plan = np.asarray(tt.plan_deployment(network, frame, model=QUEUE))
        assert frame_delay(network, plan, frame, SOLVE) <= 1.02 * optimum
        assert 0.6 * optimum <= tt.lower_bound(network, frame, model=QUEUE) <= optimum * (1 + 1e-6)
        assert (
            0.4 * optimum <= aggregated_lower_bound(system_of(network, QUEUE), frame, 60) <= optimum
        )


@pytest.mark.parametrize(
    ("utilisation", "tasks"),
    [(0.3, 40_000), (0.6, 80_000), pytest.param(0.85, 600_000, marks=pytest.mark.slow)],
)
def test_a_simulation_of_a_planned_network_agrees(utilisation, tasks):
    rng = np.random.default_rng(0)
    network = with_latency(random_network(rng, 2, 4, uneven=False, storage_gb=0.9), 0)
    network, shape = dataclasses.replace(network, cloud_mbps=[0.2, 0.3]), rng.random((1, 2, 4))
    plan = np.asarray(tt.plan_deployment(network, 10 * shape, model=QUEUE))
    # Demand follows each service's capacity, so that all replicas are near that utilisation.
    shape *= (1 / plan.sum(1) @ plan / network.task_gcycles + 1e-3) / shape.sum(1)

    def modelled(scale):
        result = jax.device_get(tt.schedule(network, plan, scale * shape, model=QUEUE))
        tails = Tails(deadline_s=2)
        tails.add(Routed(system_of(network, QUEUE), plan[None], scale * shape, result, result))
        return result, tails.summary()

    scale = brentq(lambda x: modelled(x)[1]["utilisation"] - utilisation, 5, 500, rtol=1e-3)
    result, tails = modelled(scale)
    rates = scale * shape[0] / SLOT_S
    delays = simulate_queues(network, plan, rates, result.routing[0], tasks, rng)
    ratios = delays.mean() / result.delay[0], np.percentile(delays, 95) / tails["p95_s"]
    print(f"{utilisation}: mean and 95th percentile over the model's: {np.round(ratios, 3)}")
    assert ratios[0] == pytest.approx(1, abs=0.03)
    assert ratios[1] == pytest.approx(1, abs=0.1)
    assert (delays > 2).mean() == pytest.approx(tails["late_share"], abs=0.02)


@pytest.mark.parametrize("lag", [-1, np.nan, [1, 2, 3]])
def test_a_bad_latency_is_refused(lag):
    with pytest.raises(ValueError, match="cloud_latency_ms"):
        dataclasses.replace(random_network(np.random.default_rng(0), 2, 4), cloud_latency_ms=lag)
