import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import brute_force_delay, frame_delay, random_network, subsets

from ttosc_jax import Config, lower_bound, plan_deployment, schedule
from ttosc_jax.core.objective import task_weights
from ttosc_jax.core.storage import Storage, grids
from ttosc_jax.core.system import System
from ttosc_jax.planning.bounds.aggregated.bound import aggregated_lower_bound
from ttosc_jax.planning.bounds.lagrangian import relax
from ttosc_jax.planning.placement.best_response.entries import Entries
from ttosc_jax.planning.placement.best_response.search import best_response_search
from ttosc_jax.planning.placement.gains import marginal_gains
from ttosc_jax.planning.placement.gibbs import gibbs_plans
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.scenarios.world import build_world

CASES = 24


@pytest.fixture(scope="module")
def solved():
    """Small networks with tight storage, uneven CPUs and slow links, and their true optimum."""
    cases = []
    for seed in range(CASES):
        rng = np.random.default_rng(seed)
        network = random_network(rng, 3, 5, slow=seed % 4 > 0)
        if seed % 3 == 0:  # sizes that lie on no grid
            network = dataclasses.replace(network, service_gb=rng.uniform(0.1, 0.5, 5))
        frame = rng.poisson(rng.exponential([2, 10, 60][seed % 3], (3, 5)), (2, 3, 5))
        frame[1] *= seed % 5 > 0  # a slot without tasks
        cases.append((network, frame, brute_force_delay(network, frame)))
    return cases


@pytest.mark.parametrize("cases", [6, pytest.param(CASES, marks=pytest.mark.slow)])
def test_the_planner_is_within_one_percent_of_brute_force(solved, cases):
    excess = []
    for network, frame, optimum in solved[:cases]:
        plan = np.asarray(plan_deployment(network, frame))
        assert (plan @ network.service_gb <= network.storage_gb + 1e-9).all()
        excess.append(frame_delay(network, plan, frame) / optimum - 1)
    print(f"planner: mean excess {np.mean(excess):.2e}, worst {max(excess):.2e}")
    assert np.mean(excess) <= 0.01


@pytest.mark.slow
def test_gibbs_sampling_comes_close_to_brute_force(solved):
    excess = []
    for network, frame, optimum in solved:
        storage = Storage.of(network)
        start = np.zeros((1, 3, 5), bool)
        plan = gibbs_plans(System(network), storage, frame[None], start, jax.random.key(0), 500)[0]
        assert (plan @ network.service_gb <= network.storage_gb + 1e-9).all()
        excess.append(frame_delay(network, plan, frame) / optimum - 1)
    assert np.mean(excess) <= 0.05


def test_the_bound_never_exceeds_the_optimum_and_comes_close(solved):
    shares = [float(lower_bound(network, frame)) / optimum for network, frame, optimum in solved]
    print(f"bound over optimum: mean {np.mean(shares):.4f}, highest {max(shares):.6f}")
    assert max(shares) <= 1
    assert np.mean(shares) > 0.93


def test_the_aggregated_bound_and_best_responses_bracket_the_optimum(solved):
    shares = []
    for network, frame, optimum in solved:
        entries, none = Entries(System(network), frame, task_weights(frame)), np.zeros((3, 5))
        plan = best_response_search(entries, Limits(network), none > 0, none + 1, none, 0, 400)
        assert (plan @ network.service_gb <= network.storage_gb + 1e-9).all()
        bound_s = aggregated_lower_bound(System(network), frame, 60)
        shares.append((bound_s / optimum, frame_delay(network, plan, frame) / optimum))
    below, above = np.transpose(shares)
    print(f"pooled: bound {below.mean():.3f} of the optimum, responses {above.mean():.3f}")
    assert below.max() <= 1
    assert below.mean() > 0.7
    assert above.mean() < 1.01


@pytest.mark.parametrize("seed", range(6))
def test_the_aggregated_bound_holds_where_a_server_has_many_services(seed):
    # One server with room for all, where the best plan has many services and can be enumerated.
    rng = np.random.default_rng(seed)
    network = random_network(rng, 1, 9, storage_gb=[1.6, 9][seed % 2])
    frame = rng.poisson(2, (2, 1, 9))
    plans = subsets(9)[subsets(9) @ network.service_gb <= network.storage_gb + 1e-9]
    optimum = min(frame_delay(network, plan[None], frame) for plan in plans)
    assert 0.3 * optimum < aggregated_lower_bound(System(network), frame, 100) <= optimum


compiled_relax = jax.jit(relax, static_argnums=2)


@given(case=st.integers(0, CASES - 1), seed=st.integers(0, 2**32), scale=st.floats(0, 10))
def test_the_bound_holds_for_any_prices(solved, case, seed, scale):
    network, frame, optimum = solved[case]
    prices = scale * np.random.default_rng(seed).normal(1, 0.5, (3, 10))
    storage = dataclasses.replace(grids(network, 16)[1], width=17)
    assert compiled_relax(System(network), storage, 5, frame * 1.0, prices).bound_s <= optimum


def test_a_network_of_many_cells_is_bracketed():
    rng = np.random.default_rng(0)
    network, frame = random_network(rng, 11, 4), rng.poisson(8, (1, 11, 4))
    plan = np.asarray(plan_deployment(network, frame, restarts=1))
    delay_s = frame_delay(network, plan, frame)
    assert 0.9 * delay_s < lower_bound(network, frame) <= delay_s


@pytest.mark.parametrize(("cells", "services"), [(3, 12), (11, 30)])
def test_marginal_gains_agree_with_solving_again(cells, services):
    sizes = {"num_cells": cells, "num_services": services, "slots_per_frame": 2}
    world = build_world(Config().replace(**sizes, eval_frames=4))
    network, frames = world.network, world.episodes().demand[:, 1]
    flips, pairs = np.eye(cells * services, dtype=bool).reshape(-1, cells, services), []
    for seed, frame in enumerate(frames):
        plan = np.random.default_rng(seed).random((cells, services)) < 4 / services
        result = schedule(network, np.concatenate([[plan], plan ^ flips])[:, None], frame)
        delay_s = np.asarray(result.delay).mean(1)
        exact = (delay_s[1:] - delay_s[0]).reshape(plan.shape) * np.where(plan, 1, -1)
        pairs.append(
            (exact, jax.jit(marginal_gains)(System(network), plan, frame, result.routing[0]).net)
        )
    exact, estimate = np.array(pairs).swapaxes(0, 1)
    print(f"gains: error {abs(estimate - exact).mean() / abs(exact).mean():.3f} of their size")
    assert abs(estimate - exact).mean() < 0.06 * abs(exact).mean()
    assert (np.sign(estimate) == np.sign(exact)).mean() > 0.95


@pytest.mark.parametrize("function", [plan_deployment, lower_bound])
def test_a_frame_needs_its_slot_axis(function):
    with pytest.raises(ValueError, match="slots, 3 cells, 5 services"):
        function(random_network(np.random.default_rng(0), 3, 5), np.ones((3, 5)))


@pytest.mark.parametrize("cells", [7, 8, 10, 11])
def test_marginal_gains_do_not_depend_on_the_order_of_the_servers(cells):
    rng, turned = np.random.default_rng(0), np.roll(np.arange(cells), 1)
    network, held = random_network(rng, cells, 20), np.eye(cells, 20, dtype=bool)
    frame = rng.poisson(2, (10, cells, 20)).astype(np.float32)
    # Each service that has a replica sends it all its tasks.
    node = np.minimum(np.arange(20), cells)
    routing = np.broadcast_to(np.eye(cells + 1)[node][:, None], (10, 20, cells, cells + 1))
    other = dataclasses.replace(
        network,
        link_mbps=network.link_mbps[turned][:, turned],
        **{name: getattr(network, name)[turned] for name in ("cpu_ghz", "cloud_mbps")},
    )
    direct = jax.jit(lambda own, *slots: marginal_gains(System(own), *slots).direct)
    found = direct(other, held[turned], frame[:, turned], routing[..., [*turned, cells]])
    np.testing.assert_allclose(found, direct(network, held, frame, routing)[turned], 1e-3, 1e-5)
