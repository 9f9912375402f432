import dataclasses

import jax
import numpy as np
import pytest
from conftest import METHODS
from reference import optimal_delay, random_network, regimes
from routing_checks import OPTIMA, check_result, solved_cases

from ttosc_jax import lower_bound, schedule
from ttosc_jax.core.system import System
from ttosc_jax.planning.bounds.aggregated.bound import aggregated_lower_bound
from ttosc_jax.planning.placement.gains import marginal_gains
from ttosc_jax.policies.heuristics import greedy_routing


def check(network, deployment, demand, optimum):
    for method in METHODS:
        result = jax.device_get(schedule(network, deployment, demand, method=method))
        check_result(result, network, deployment, demand, optimum)


def small_case(seed=0, batch=()):
    rng = np.random.default_rng(seed)
    network = random_network(rng, 3, 4)
    return network, rng.random((*batch, 3, 4)) < 0.7, rng.poisson(9, (*batch, 3, 4))


@pytest.mark.parametrize("cells", [1, 3, 7, 13, 40])
def test_agrees_with_cvxpy_and_certifies_it(cells):
    for network, deployment, demand in regimes(cells):
        check(network, deployment, demand, optimal_delay(network, deployment, demand))


@pytest.mark.parametrize("cells", OPTIMA)
def test_the_stored_optima_are_cvxpys(cells):
    found = [optimal_delay(*case) for case in regimes(int(cells))]
    assert found == pytest.approx(OPTIMA[cells], rel=1e-6)


def test_solved_cases():
    for case in solved_cases():
        check(*case)


def test_a_slot_without_tasks_has_no_delay_and_valid_rows():
    network, deployment, demand = small_case()
    check(network, deployment, 0 * demand, 0.0)


@pytest.mark.parametrize("mbit", [8, 1e-15, 0])
def test_no_task_crosses_a_missing_link(mbit):
    network, deployment, demand = small_case()
    changes = {"link_mbps": np.zeros((3, 3)), "task_mbit": [mbit] * 4, "cloud_ghz": 0.1}
    network, away = dataclasses.replace(network, **changes), 1 - np.eye(3)
    result = schedule(network, deployment, demand)
    assert not (result.routing[..., :-1] * away).any()
    assert result.converged
    assert not (greedy_routing(System(network), deployment, demand * 1.0)[..., :-1] * away).any()
    # So each cell is a network of its own, for the gains and the bounds too.
    alone, frame = np.arange(3) == 0, demand[None] * (np.arange(3) == 1)[:, None]
    held = np.tile(alone[:, None], 4)
    routing = schedule(network, held, frame).routing
    assert not jax.jit(marginal_gains)(System(network), held, frame, routing).direct[::2].any()
    network = dataclasses.replace(network, storage_gb=9.0 * alone)
    cloud_s = float(schedule(network, held & False, frame).delay[0])
    assert aggregated_lower_bound(System(network), frame, 60) > 0.95 * cloud_s
    assert lower_bound(network, frame) > 0.99 * cloud_s


def test_batches_broadcast_and_vmap_gives_the_same():
    network, deployment, demand = small_case(batch=(70, 5))
    whole = schedule(network, deployment[:, :1], demand)
    mapped = jax.jit(jax.vmap(lambda d, n: schedule(network, d, n)))(deployment[:, 0], demand)
    assert whole.routing.shape == (70, 5, 4, 3, 4)
    np.testing.assert_allclose(mapped.delay, whole.delay, rtol=1e-5)
    for e in range(0, 70, 9):
        alone = schedule(network, deployment[e, 0], demand[e, 2])
        assert alone.delay == pytest.approx(float(whole.delay[e, 2]), rel=1e-3)


def test_a_map_over_networks_is_one_batch_and_gives_the_same():
    networks, held, demand = zip(*map(small_case, range(5)), strict=True)
    each = (jax.tree.map(lambda *x: np.stack(x), *networks), np.stack(held), np.stack(demand))
    traced = jax.jit(jax.vmap(schedule)).trace(*each)
    assert "length=5" not in str(traced.jaxpr)  # as `lax.map` would have
    expected = [*map(optimal_delay, networks, held, demand)]
    assert traced.lower().compile()(*each).delay.tolist() == pytest.approx(expected, rel=1e-3)


def test_an_unknown_method_is_named():
    with pytest.raises(ValueError, match="Did you mean 'projected_gradient'"):
        schedule(*small_case(), method="projected-gradient")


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
