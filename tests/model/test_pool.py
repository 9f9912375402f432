"""Shared cores and links, against a general solver, enumeration and the textbook's Erlang C."""

import itertools
import math

import jax
import numpy as np
import pytest
from scipy import optimize

import ttosc_jax as tt
from ttosc_jax.model.pool import waiting

SHARED = {"model": tt.QueueModel(60), "cpu_split": "shared"}


def erlang_c(cores, load):
    top = load**cores / math.factorial(cores) * cores / (cores - load)
    return top / (top + sum(load**k / math.factorial(k) for k in range(cores)))


def case(seed, cells=3, services=3):
    rng = np.random.default_rng(seed)
    cores, work_s = rng.choice([1, 2, 4, 16], cells), np.exp(rng.uniform(-5, -2, services))
    rates = np.outer(cores, rng.dirichlet(np.ones(services))) * rng.uniform(
        0.2, 1.8, (cells, services)
    )
    rates *= rng.uniform(0.4, 1) * cores.sum() / (rates.sum(0) @ work_s)
    mbit = np.exp(rng.uniform(-3, 1, services))
    mbps = rates @ mbit
    network = tt.Network(
        *(rng.uniform(0.5, 1, services), mbit, work_s, rng.uniform(1, 2, cells), cores),
        *(
            mbps[:, None] * rng.uniform(0.2, 2, (cells, cells)),
            mbps * rng.uniform(1.3, 3, cells),
            1,
        ),
        *(rng.uniform(0, 20, (cells, cells)), rng.uniform(30, 150, cells)),
        cores=cores,
    )
    return network, rates, rng.random((cells, services)) < 0.7


def mean_delay_s(network, rates, shares):
    """`shares` [J, M, M + 1]."""
    sent, cells = shares * rates.T[..., None], len(rates)
    mbps = np.c_[network.link_mbps, network.cloud_mbps] + np.where(
        np.eye(cells, cells + 1), np.inf, 0
    )
    on_links = np.minimum(np.tensordot(network.task_mbit, sent, 1) / mbps, 0.9999)
    present = (on_links / (1 - on_links)).sum()
    present += (sent * np.c_[network.latency_ms, network.cloud_latency_ms] / 1000).sum()
    *loads, in_cloud = network.task_gcycles @ sent.sum(1)
    for cores, load in zip(network.cores.astype(int).tolist(), loads, strict=True):
        load = min(load, 0.9999 * cores)
        present += load * (1 + erlang_c(cores, load) / (cores - load))
    return (present + in_cloud) / rates.sum()


@pytest.mark.parametrize("cores", [1, 2, 7, 64])
def test_the_queue_is_erlangs_and_so_are_its_derivatives(cores):
    used = np.array([0.3, 0.8, 0.97])
    near = [waiting(used + x, np.full(3, cores)) for x in (-1e-6, 0, 1e-6)]
    expected = [u * erlang_c(cores, cores * u) / (1 - u) for u in used]
    np.testing.assert_allclose(near[1][0], expected, rtol=1e-9)
    for order in (0, 1):
        np.testing.assert_allclose(
            (near[2][order] - near[0][order]) / 2e-6, near[1][order + 1], 1e-4
        )


@pytest.mark.parametrize("seed", range(8))
def test_routing_is_within_its_certificate_of_a_general_solver(seed):
    network, rates, held = case(seed)
    found = tt.schedule(network, held, 60 * rates, **SHARED)
    assert found.converged
    assert found.delay == pytest.approx(mean_delay_s(network, rates, np.array(found.routing)), 1e-4)

    is_open = np.broadcast_to(np.c_[held.T, np.ones(3, bool)][:, None], (3, 3, 4))
    best = optimize.minimize(
        lambda x: mean_delay_s(network, rates, x.reshape(3, 3, 4)) / float(found.delay),
        np.tile([0.0, 0, 0, 1], 9),
        bounds=[(0, x) for x in 1.0 * is_open.ravel()],
        constraints=optimize.LinearConstraint(np.kron(np.eye(9), np.ones(4)), 1, 1),
        method="SLSQP",
        options={"maxiter": 500, "ftol": 1e-10},
    )
    assert 1 - found.gap / found.delay - 1e-5 <= best.fun <= 1 + 1e-4
    assert best.fun > 1 - 1e-3


def test_a_large_network_is_certified_over_all_its_ways_and_routes_under_jit():
    network, rates, held = case(0, 20, 4)
    found = jax.jit(lambda x: tt.schedule(network, held, x, **SHARED))(60 * rates)
    exact = tt.schedule(network, held, 60 * rates, tolerance=1e-6, **SHARED)
    assert found.converged and exact.converged
    assert found.delay - found.gap <= exact.delay <= found.delay * (1 + 1e-5)
    assert found.delay == pytest.approx(mean_delay_s(network, rates, np.array(found.routing)), 1e-4)


def test_the_bound_is_below_enumeration_and_the_search_near_it():
    searched, bounds = [], []
    for seed in range(8):
        network, rates, _ = case(seed)
        every = np.array([*itertools.product([False, True], repeat=9)]).reshape(-1, 3, 3)
        every = every[network.fits(every).all(1)]
        best_s = tt.schedule(network, every, 60 * rates, **SHARED).delay.min()
        held = tt.plan_deployment(network, 60 * rates[None], **SHARED)
        assert network.fits(held).all()
        searched.append(tt.schedule(network, held, 60 * rates, **SHARED).delay / best_s)
        bounds.append(tt.lower_bound(network, 60 * rates[None], **SHARED) / best_s)
    assert max(bounds) < 1 and np.mean(bounds) > 0.7
    assert np.mean(searched) < 1.01


@pytest.mark.parametrize("seed", range(6))
def test_the_search_keeps_every_rule(seed):
    network, rates, today = case(seed, 4, 5)
    today &= today.cumsum(1) == 1
    pinned = np.zeros((4, 5), bool)
    pinned[0] = today[0]
    rules = tt.Rules(
        pinned=pinned,
        forbidden=~today & np.eye(4, 5, dtype=bool),
        min_replicas=[0, 0, 0, 1, 0],
        max_replicas=[4, 2, 2, 2, 1],
        today=today,
        max_changes=4,
    )
    held = np.array(tt.plan_deployment(network, 60 * rates[None], rules=rules, **SHARED))
    assert (held >= pinned).all() and not (held & rules.forbidden).any()
    assert (rules.min_replicas <= held.sum(0)).all() and (held.sum(0) <= rules.max_replicas).all()
    assert 0 < (held != today).sum() <= 4 and network.fits(held).all()
