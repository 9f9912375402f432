"""That the contenders solve the same problems. Nothing here asserts a time."""

import json

import jax
import numpy as np
import pytest
from reference import brute_force_delay, frame_delay, optimal_delay, random_network

from ttosc_jax import bench, schedule, solve_knapsack
from ttosc_jax.policies.forecast.memory import empty_memory, remember
from ttosc_jax.policies.forecast.model import Forecaster
from ttosc_jax.runs.assembly import context_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.benchmarks import (
    device,
    device_routing,
    learners,
    mip,
    placement,
    plots,
    policies,
    population,
    qp_peers,
    report,
    scheduler,
    sizes,
    unseen,
)


def test_the_scheduler_and_daqp_agree(tiny):
    part = scheduler.measure(tiny, repeats=1)
    low, high = part["delay_over_daqp"]
    assert -1e-4 < low <= high < 1e-3
    assert "CVXPY" in report.scheduler(part)


def test_each_learners_speed_is_reported_beside_ttoscs(tiny, monkeypatch):
    monkeypatch.setattr(learners, "NAMES", ("ttosc", "marginal"))
    rows = report.learners(learners.measure(tiny, repeats=1)).splitlines()[2:]
    assert [row.split()[1] for row in rows] == ["ttosc", "marginal"]
    assert rows[0].split()[5] == "1.00"


def test_cvxpy_solves_the_same_problems(tiny):
    world = build_world(tiny)
    network = world.network
    for deployment, (demand, *_) in zip(*scheduler.workload(world, 4), strict=True):
        problems = qp_peers.slot_problems(network, deployment, demand)
        saved_s = sum(problem.saved_s(qp_peers.cvxpy_flows(problem)) for problem in problems)
        delay_s = ((demand * world.env.system.cloud_s).sum() - saved_s) / demand.sum()
        assert delay_s == pytest.approx(optimal_delay(network, deployment, demand), rel=1e-4)


def test_the_sparse_peers_solve_the_same_problems(tiny, monkeypatch):
    monkeypatch.setattr(sizes, "CELLS", 2)
    monkeypatch.setattr(sizes, "GROWTH", [("num_envs", 4, {})])
    part = sizes.measure(tiny, repeats=1)
    assert set(part["delay_over_ours"]) == set(qp_peers.SOLVERS)
    assert all(-1e-3 < excess < 1e-2 for excess in part["delay_over_ours"].values())
    assert "| num_envs | 4 to 40" in report.sizes(part)


@pytest.mark.parametrize("seed", range(3))
def test_the_mixed_integer_program_has_the_true_optimum(seed):
    rng = np.random.default_rng(seed)
    network, frame = random_network(rng, 3, 4, slow=seed % 2), rng.poisson(4, (2, 3, 4))
    start, optimum = np.eye(3, 4, dtype=bool), brute_force_delay(network, frame)
    found = mip.solve(network, frame, start, 300)
    assert (found.plans[0][1] == start).all()
    assert min(frame_delay(network, plan, frame) for _, plan in found.plans) <= 1.002 * optimum
    assert found.bound_s <= 1.0001 * optimum
    assert found.delay_s == pytest.approx(optimum, rel=2e-3)


def test_placement_is_drawn_for_every_contender(tiny, monkeypatch, tmp_path):
    monkeypatch.setattr(placement, "SIZES", [(2, 7)])
    monkeypatch.setattr(placement, "ROUNDS", dict.fromkeys(["gibbs", "planner"], (3, 30)))
    part = placement.measure(tiny, 1)
    (case,) = part.values()
    assert set(case["curves"]) == {"gibbs", "planner", "SCIP"}
    assert all(x > case["bound_s"] for curve in case["curves"].values() for _, x in curve)
    assert "SCIP's bound" in report.placement(part)
    plots.placement(part, tmp_path / "placement.png")
    assert (tmp_path / "placement.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_reports_the_other_quick_parts(tiny, monkeypatch, capsys, tmp_path):
    monkeypatch.setattr("ttosc_jax.Config", lambda num_envs: tiny)
    monkeypatch.setattr("ttosc_jax.configure_jax", lambda cache: None)
    assert bench.main(["latency", "stages", "--repeats", "1", "--out", str(tmp_path)]) == 0
    lines = capsys.readouterr().out.splitlines()
    rows = {x[0]: x[1:] for x in ([y.strip() for y in line.split("|")[1:]] for line in lines) if x}
    found = json.loads((tmp_path / "bench.json").read_text())
    routing_s, whole_s = found["stages"]["stages_s"]["routing"], found["stages"]["frame_s"]
    assert rows["routing"][:2] == [f"{1000 * routing_s:.1f}", f"{routing_s / whole_s:.0%}"]
    ours, theirs = next(iter(found["latency"].values())).values()
    assert rows["paper's stack"][2] == f"{theirs['median_s'] / ours['median_s']:,.1f}"


def test_the_rival_of_the_forecaster_is_a_plain_moving_average():
    frames = np.random.default_rng(0).poisson(5, (4, 3, 2, 7)).astype(np.float32)
    memory = jax.jit(
        lambda x: jax.lax.scan(lambda m, f: (remember(m, f), 0), empty_memory(2, 7), x)
    )
    found = jax.jit(Forecaster().apply)(policies.moving_averages()["decay 0.5"], memory(frames)[0])
    shares = (frames / frames.sum((2, 3), keepdims=True)).mean(1)
    np.testing.assert_allclose(found.shares, np.average(shares, 0, [1, 2, 4, 8]), rtol=0.01)


@pytest.mark.slow
def test_policies_are_compared_on_unseen_demand(tiny, monkeypatch):
    sizes = (tiny.scenario.num_cells, tiny.scenario.num_services)
    for _, _, generator, _ in unseen.CASES.values():
        assert not generator or generator(np.random.default_rng(0), *sizes).sum() > unseen.SLOTS / 2
    monkeypatch.setattr(unseen, "CASES", {"charts": (*sizes, unseen.charts, {})})
    monkeypatch.setattr(policies, "plan_deployment", lambda network, frame: None)
    found = policies.measure(tiny, ())
    ((name, world),) = unseen.worlds(tiny)
    delay_s = found[name]["delay_s"]
    assert world.config.evaluation.split == "held_out"
    frames = np.concatenate(world.episodes().demand[:, 1:])
    expected_s = schedule(world.network, context_of(world).fixed_plan, frames).delay.mean()
    assert delay_s["static"] == pytest.approx(float(expected_s), rel=2e-3)
    yardstick_s = min(delay_s["static"], delay_s["last_frame"])
    row = next(line for line in report.policies(found).splitlines() if "charts" in line)
    assert f"{yardstick_s:.3f}" in row and f"{delay_s['untrained'] / yardstick_s:.3f}" in row


def test_runs_in_one_program_end_where_they_do_in_turn(tiny):
    found = {x.__name__: x(tiny, 2) for x in (population.together, population.in_turn)}
    assert found["together"]["delay_s"] == pytest.approx(found["in_turn"]["delay_s"], rel=2e-3)
    assert f"{found['in_turn']['delay_s']:.3f}" in report.population(found)


def test_the_papers_stack_has_the_same_knapsack_and_updates(tiny):
    pytest.importorskip("torch", reason="PyTorch comes with the bench extra")
    from ttosc_jax.studies.benchmarks.paper_stack import PaperStack, knapsack

    values, sizes = np.random.default_rng(0).normal(size=(30, 6)), [1, 2, 3, 4, 9, 2]
    np.testing.assert_array_equal(knapsack(values, sizes, 7), solve_knapsack(values, sizes, 7))
    stack = PaperStack(tiny, build_world(tiny).network)
    for episode in range(4):
        stack.play(episode)
    assert stack.updates == 6  # from the twelfth transition, which is frame 15 of 20


def test_the_devices_figures_have_contenders_of_equal_accuracy(tiny):
    routing, training = device_routing.measure(tiny, 1), device.training(tiny)
    assert {name.split(",")[0] for name in routing["times"]} == {"ttosc_jax", "DAQP", "qpax"}
    assert all(-1e-5 < x < 1e-3 for x in routing["above_optimum"].values())
    sizes = {"8": training, "1073741824": device.training(tiny.replace(num_envs=2**30))}
    job = {"seconds": 2, "cold_s": 9, "frames_per_s": 500, "delay_s": 1.5}
    jobs = {"ttosc_jax": job, "older": job | {"frames_per_s": 100}}
    said = report.device({"routing": routing, "training": sizes, "job": jobs})
    assert f"{training['frames_per_s']:,.0f}" in said
    assert "Lower --num-envs" in said
    assert "100 (0.20 of ours)" in said
