"""M/M/c replicas, against Erlang's formula and SciPy."""

import dataclasses

import jax
import numpy as np
import pytest
from reference import all_plans, coefficients, random_network
from scipy.optimize import minimize
from scipy.special import gammaincc, gammaln

import ttosc_jax as tt
from ttosc_jax.core.speed import Multicore
from ttosc_jax.model.cores import CoresModel
from ttosc_jax.policies.heuristics import greedy_routing
from ttosc_jax.scenarios.world import costed

SLOT_S = 3.0
QUEUE = tt.QueueModel(SLOT_S)


def erlang_s(rate, core_rate, cores):
    """The mean time in an M/M/c queue, by the continuous form of Erlang's formulas."""
    core_rate, cores = core_rate * np.minimum(cores, 1), np.maximum(cores, 1)
    offered = np.maximum(rate / core_rate, 1e-12)
    lost = np.exp(cores * np.log(offered) - offered - gammaln(cores + 1))
    lost /= gammaincc(cores + 1, offered)
    waits = lost / (1 - offered / cores * (1 - lost))
    return 1 / core_rate + waits / (cores * core_rate - rate)


def test_the_delay_follows_erlang_for_any_number_of_cores():
    assert erlang_s(1.0, 1.0, 2) == pytest.approx(4 / 3)  # the textbook's
    cores, used = np.meshgrid([0.3, 1, 1.5, 2, 3, 4, 8, 17.5, 64, 1000], np.linspace(0.01, 0.99))
    load = used * cores * 10 * SLOT_S
    ours_s = CoresModel(SLOT_S).busy_s(load, Multicore(10 * cores, cores)) / load
    np.testing.assert_allclose(ours_s, erlang_s(load / SLOT_S, 10, cores), rtol=0.006)


def test_the_closed_forms_agree_with_those_that_derive_from_busy_s():
    rng, model = np.random.default_rng(0), CoresModel(SLOT_S)
    cores, core_rate = 10 ** rng.uniform(-1, 3, 2000), 10 ** rng.uniform(-1, 4, 2000)
    speed, capacity = Multicore(cores * core_rate, cores), SLOT_S * cores * core_rate
    price_s = (1 + 10 ** rng.uniform(-3, 4, 2000)) / core_rate / np.minimum(cores, 1)
    slope = price_s / capacity * 10 ** rng.uniform(-3, 3, 2000) * (rng.random(2000) < 0.7)
    load = np.asarray(model.load_at(price_s, speed, np.inf, slope))
    marginal_s = jax.jvp(lambda x: model.busy_s(x, speed), [load], [np.ones_like(load)])[1]
    np.testing.assert_allclose(model.marginal_s(load, speed), marginal_s, rtol=2e-3)
    np.testing.assert_allclose(marginal_s + slope * load, price_s, rtol=2e-3)
    loads = np.linspace(0, 0.999, 300)[:, None] * capacity
    earned_s = (price_s * loads - model.busy_s(loads, speed[None])).max(0)
    assert (model.surplus_s(price_s, speed, np.inf) >= earned_s - 1e-6 * price_s * capacity).all()


def with_cores(seed, cells, services):
    rng = np.random.default_rng(seed)
    network, cores = random_network(rng, cells, services), rng.choice([2, 4, 16, 64], cells)
    return dataclasses.replace(network, cores=cores, cpu_ghz=3 * cores), rng


def least_cost(network, held, slot, j, time_s):
    """The seconds of a service's tasks, routed by SLSQP with `time_s(rate, core_rate, cores)`."""
    way_s, _, cloud_s = coefficients(network, held | ~held.any(1)[:, None], j)
    there, tasks = held[:, j], slot[:, j]
    if not there.any():
        return cloud_s @ tasks
    cores, core_rate = (network.cores / held.sum(1).clip(1))[there], 3 / network.task_gcycles[j]
    most, shape = 0.999 * SLOT_S * cores * core_rate, (len(tasks), there.sum())

    def cost(x):
        flows = x.reshape(shape) * tasks[:, None]
        load = np.minimum(flows.sum(0), most)
        saved_s = (flows * (cloud_s[:, None] - way_s[:, there])).sum()
        over = 1e3 * (flows.sum(0) - load).sum()
        return 1 + (load @ time_s(load / SLOT_S, core_rate, cores) - saved_s + over) / (
            cloud_s @ tasks
        )

    left = {"type": "ineq", "fun": lambda x: 1 - x.reshape(shape).sum(1)}
    start = np.zeros(shape).ravel()
    found = minimize(cost, start, bounds=[(0, 1)] * len(start), constraints=left, tol=1e-9)
    return found.fun * (cloud_s @ tasks)


def fitted_s(rate, core_rate, cores):
    """The model's formula, as docs/costs.md states it."""
    used, c = rate / (cores * core_rate), np.maximum(cores, 1)
    root = np.sqrt(c)
    waits = used ** (1 + (root - 1) * (1.2533 - 0.248 / root))
    waits = waits * np.exp(-(root - 1) * (0.122 * root + 0.857) * (1 - used) ** 2)
    return (c + waits / (1 - used)) / (cores * core_rate)


@pytest.mark.parametrize("seed", range(4))
def test_routing_is_certified_and_agrees_with_scipy(seed):
    network, rng = with_cores(seed, 3, 3)
    held, slot = rng.random((3, 3)) < 0.7, 1 + rng.poisson([2, 10, 40, 200][seed], (3, 3))
    result = tt.schedule(network, held, slot, model=QUEUE)
    assert result.converged
    for time_s, near in ((fitted_s, 1e-3), (erlang_s, 5e-3)):
        best_s = sum(least_cost(network, held, slot, j, time_s) for j in range(3)) / slot.sum()
        assert result.delay == pytest.approx(best_s, rel=near)


def test_search_and_bound_bracket_the_best_of_all_plans():
    for seed in range(4):
        network, rng = with_cores(0, 3, 3)
        network = dataclasses.replace(
            network, cores=(c := rng.permutation(network.cores)), cpu_ghz=3 * c
        )
        frame, plans = 1 + rng.poisson(3 ** (1 + seed), (1, 3, 3)), all_plans(network)
        each = tt.schedule(network, plans, frame, model=QUEUE)
        rules = tt.Rules(max_replicas=[2, 3, 3]) if seed % 2 else None
        fine = (plans[..., 0].sum(1) <= 2) | (rules is None)
        plan = tt.plan_deployment(network, frame, model=QUEUE, rules=rules, restarts=2)
        delay_s = tt.schedule(network, plan, frame[0], model=QUEUE).delay
        assert delay_s <= 1.01 * each.delay[fine].min()
        bound_s = tt.lower_bound(network, frame, model=QUEUE)
        assert 0.8 * each.delay.min() < bound_s <= (each.delay - each.gap).min() * 1.001


def test_other_models_ignore_cores():
    network, rng = with_cores(0, 3, 3)
    given = (np.eye(3, dtype=bool), rng.poisson(5, (3, 3)))
    plain = dataclasses.replace(network, cores=None)
    assert tt.schedule(network, *given).delay == tt.schedule(plain, *given).delay


def test_one_core_is_the_plain_queue_for_large_networks_and_the_greedy_router(tiny):
    network, rng = with_cores(1, 12, 4)
    networks = [dataclasses.replace(network, cores=x) for x in (np.ones(12), None)]
    held, frame = rng.random((12, 4)) < 0.5, 1 + rng.poisson(8, (1, 12, 4))
    one, plain = (float(tt.lower_bound(x, frame, model=QUEUE)) for x in networks)
    assert one == pytest.approx(plain, rel=1e-2)
    systems = (costed(tiny, x, QUEUE)[0] for x in networks)
    np.testing.assert_array_equal(*(greedy_routing(x, held, frame[0] * 1.0) for x in systems))
