"""Networks of more than 32 cells: candidates, best responses, and the aggregated bound."""

import dataclasses
import json
import signal

import jax
import numpy as np
import pandas as pd
import pytest
from conftest import delays, finish, start
from reference import by_cvxpy, optimal_delay, random_network, slot_delay

import ttosc_jax as tt
from ttosc_jax.core.system import System
from ttosc_jax.inputs.geography import links_by_distance
from ttosc_jax.planning.placement.best_response.estimates import estimated_gains
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.support.budget import Budget, dispensable, out_of_time, within

# As in the scheduler's tests, so that they share the compiled programs.
CELLS, SERVICES, SLOTS = 40, 4, 3
SIZES = {"num_cells": CELLS, "num_services": SERVICES, "slots_per_frame": SLOTS}


def spread_network(degrees):
    """Sites over so many degrees each way: all linked at 0.1, and mostly apart at 5."""
    rng = np.random.default_rng(0)
    links = links_by_distance(degrees * rng.random((CELLS, 2)), (500, 1000), 50)
    network = dataclasses.replace(
        random_network(rng, CELLS, SERVICES, uneven=False), link_mbps=links
    )
    return network, rng.poisson(
        [20, 6, 2, 0.1] * rng.uniform(0.3, 1.7, (CELLS, 1)), (SLOTS, CELLS, SERVICES)
    )


def delay_s(network, deployment, frame):
    return np.asarray(tt.schedule(network, deployment, frame).delay).mean(-1)


@pytest.mark.parametrize("busy", [1, 3])
@pytest.mark.parametrize("even", [False, True])
def test_a_hot_cell_spreads_over_more_replicas_than_a_row_holds(busy, even):
    network = random_network(np.random.default_rng(busy), CELLS, SERVICES, uneven=not even)
    if even:
        network = dataclasses.replace(network, link_mbps=np.full((CELLS, CELLS), 700))
    deployment = np.ones((CELLS, SERVICES), bool)
    demand = (np.arange(CELLS) < busy)[:, None] * np.array([3, 40, 300, 5000])
    result = jax.device_get(tt.schedule(network, deployment, demand))
    optimum = optimal_delay(network, deployment, demand, by_cvxpy)
    assert result.converged
    assert (result.routing[2, 0] > 0).sum() > 8
    assert result.delay == pytest.approx(
        slot_delay(network, deployment, demand, result.routing), rel=2e-5
    )
    assert result.delay - optimum * (1 + 1e-7) <= result.gap <= 1.001e-3 * optimum


def test_compiled_callers_and_many_chunks_get_the_same_routing():
    network, frame = spread_network(1)
    deployments = np.random.default_rng(1).random((20, 1, CELLS, SERVICES)) < 0.4
    host = jax.device_get(tt.schedule(network, deployments, frame))
    traced = jax.device_get(jax.jit(tt.schedule)(network, deployments, frame))
    np.testing.assert_allclose(traced.delay, host.delay, rtol=1e-3)
    for result in (host, traced):
        np.testing.assert_allclose(result.routing.sum(-1), 1, atol=1e-5)
        recomputed = slot_delay(network, deployments[17, 0], frame[2], result.routing[17, 2])
        assert result.delay[17, 2] == pytest.approx(recomputed, rel=2e-5)


@pytest.mark.parametrize("degrees", [0.1, 1, 5])
def test_responses_end_near_a_local_optimum_and_near_the_bound(degrees):
    network, frame = spread_network(degrees)
    plan = np.asarray(tt.plan_deployment(network, frame, restarts=1))
    assert network.fits(plan).all()
    own_s, bound_s = delay_s(network, plan, frame), float(tt.lower_bound(network, frame))
    flipped = plan ^ np.eye(plan.size, dtype=bool).reshape(-1, *plan.shape)[::3]
    others_s = delay_s(network, flipped[network.fits(flipped).all(1), None], frame)
    print(f"{degrees}: bound {bound_s / own_s:.3f}, best neighbour {others_s.min() / own_s:.4f}")
    assert 0.9 * own_s < bound_s <= min(own_s, others_s.min())
    assert others_s.min() > 0.99 * own_s


@pytest.mark.parametrize("degrees", [0.1, 1, 5])
def test_estimated_gains_follow_solving_again(degrees):
    network, frame = spread_network(degrees)
    plan = np.asarray(tt.plan_deployment(network, frame, restarts=1))
    without = plan & ~np.eye(CELLS, dtype=bool)[..., None]
    exact = delay_s(network, without[:, None], frame) - delay_s(network, plan, frame)
    estimate = (np.asarray(estimated_gains(System(network), plan, frame * 1.0).direct) * plan).sum(
        1
    )
    print(f"{degrees}: error {abs(estimate - exact).sum() / exact.sum():.3f}")
    assert abs(estimate - exact).sum() < 0.15 * exact.sum()


def test_a_policy_on_a_large_network_also_runs_under_jit():
    network, frame = spread_network(1)
    policy = tt.make_policy("last_frame", network, frame[None] + 3)
    plain, compiled = (
        step(policy.init(), frame)[1] for step in (policy.step, jax.jit(policy.step))
    )
    assert delay_s(network, compiled, frame) == pytest.approx(
        delay_s(network, plain, frame), rel=5e-3
    )
    assert delay_s(network, plain, frame) < delay_s(
        network, tt.plan_deployment(network, frame + 3, restarts=1), frame
    )


@pytest.fixture(scope="module")
def config():
    return tt.Config().replace(
        **SIZES, eval_frames=2, storage_gb=0.6, planner_rounds=20, bound_steps=30
    )


@pytest.mark.slow
def test_a_large_plan_routes_every_pair_and_prices_each_loss(config, tmp_path):
    plan = tt.make_plan(config, tmp_path, policy="planner", whole_tasks=True, quiet=True)
    world, names = build_world(config), plan["network"]["services"]
    held = np.array([[name in own for name in names] for own in plan["deployment"].values()])
    frame, routes = world.episodes().demand[-1, -1], pd.DataFrame(plan["routing"])
    np.testing.assert_allclose(
        routes.groupby(["site", "service"])["share"].sum(), [1] * held.size, atol=1e-4
    )
    assert routes["tasks_per_slot"].sum() == pytest.approx(frame.sum() / SLOTS)
    assert all(
        r["to"] is None or r["service"] in plan["deployment"][r["to"]] for r in plan["routing"]
    )
    own = plan["back_test"]["policies"]["planner"]
    assert plan["stopped"] is None
    assert 0 < own["above_bound"] < 0.08
    assert own["delay_s"] <= own["whole_tasks"]["rounded"]["mean_s"] < 1.03 * own["delay_s"]

    exact = delay_s(world.network, (held & ~np.eye(CELLS, dtype=bool)[..., None])[:, None], frame)
    assert not plan["site_losses"]["estimated"]
    # Proxies pass a lost site's share on by a fixed rule, which cannot beat routing anew.
    ratios = np.array([*plan["site_losses"]["without_s"].values()]) / np.ravel(exact)
    assert 0.999 < ratios.min() <= ratios.max() < 1.1


def test_no_time_still_gives_a_plan_with_its_gap(config):
    plan = tt.make_plan(config, time_limit=0, planner_rounds=10**8, bound_steps=10**4, quiet=True)
    found = delays(plan["back_test"])
    assert plan["stopped"] == "time limit"
    assert {"the choice among policies", "the policy static"} <= {*plan["left_out"]}
    assert set(found) == {"planner", "popularity"}
    assert (
        0.5 * found["planner"]
        < plan["back_test"]["lower_bound_s"]
        < found["planner"]
        < found["popularity"]
    )


def test_dispensable_work_ends_at_the_limit_and_other_work_keeps_its_least():
    steps = []
    with within(budget := Budget(0)):
        with dispensable():
            steps.append(out_of_time(False))
        steps += [out_of_time(False), out_of_time()]
    assert (steps, budget.stopped) == ([False, True], "time limit")


@pytest.mark.slow
def test_ctrl_c_writes_the_best_plan_so_far(config, tmp_path):
    (tmp_path / "config.toml").write_text(tt.config.file.config_toml(config))
    endless = ("--planner-rounds", 10**8, "--policy", "planner")
    process = start(
        "plan", "--config", tmp_path / "config.toml", *endless, "--out", tmp_path / "out"
    )
    assert any("Evaluating planner" in line for line in process.stdout)
    process.send_signal(signal.SIGINT)
    assert "% above the lower bound" in finish(process, 130)
    assert json.loads((tmp_path / "out" / "plan.json").read_text())["stopped"] == "Ctrl-C"
    assert "stopped early" in (tmp_path / "out" / "report.html").read_text()


def test_sizes_past_the_limits_are_refused_with_advice():
    config = tt.Config().replace(num_cells=500, num_services=4001)
    with pytest.raises(ValueError, match=r"limit of 2,000,000 pairs\. Keep the 4,000 most"):
        tt.make_plan(config, quiet=True)
    with pytest.raises(ValueError, match="go without greedy"):
        tt.evaluate_policies(config, quiet=True)
