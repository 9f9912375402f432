import dataclasses

import jax
import numpy as np
import pytest
from conftest import ROOT, delays

from ttosc_jax import Run, evaluate_policies, load_policy, make_plan, make_policy, sweep
from ttosc_jax.config.registry import POLICIES
from ttosc_jax.scenarios.world import build_world

STORED = ROOT / "tests" / "data" / "release_1"


class Average:
    """Deploys each cell's most requested service of all frames so far."""

    def init(self):
        return np.zeros((2, 7))

    def step(self, state, frame):
        state = state + frame.sum(0)
        return state, np.eye(7, dtype=bool)[state.argmax(1)]


@pytest.fixture(scope="module")
def world(tiny):
    return build_world(tiny)


@pytest.mark.parametrize(
    "name",
    [*POLICIES, STORED / "marginal", STORED / "downloads"],
    ids=lambda name: getattr(name, "name", name),
)
def test_a_step_is_pure_and_fits(world, name):
    demand = world.episodes().demand
    # As many slots as evaluation gives it, so that the same programs serve.
    policy = make_policy(name, world.network, np.resize(demand, (171, 3, 2, 7)), planner_rounds=20)
    state, frames = policy.init(4), demand[:, 0].copy()
    after, first = policy.step(state, frames)
    expected = first.copy()
    assert first.dtype == bool
    assert world.network.fits(first).all()
    assert first.any() == (name != "cloud")
    first[:] = True  # what a caller does to its copy changes nothing
    assert (after.deployment == expected).all()
    assert (policy.step(state, frames)[1] == expected).all()
    assert (frames == demand[:, 0]).all()
    traced = jax.eval_shape(policy.step, policy.init(), frames[0])
    assert (traced[1].shape, traced[1].dtype) == ((2, 7), bool)


def test_a_policy_runs_under_scan_as_in_a_loop(world):
    policy, frames = make_policy("hysteresis", world.network), world.episodes().demand[0]
    state, plans = policy.init(), []
    for frame in frames:
        state, plan = policy.step(state, frame)
        plans.append(plan)
    np.testing.assert_array_equal(jax.lax.scan(policy.step, policy.init(), frames)[1], plans)


def test_static_takes_in_the_history(world):
    history = np.zeros((171, 3, 2, 7))
    history[:, :, :, 4] = 9
    policy = make_policy("static", world.network, history)
    assert policy.step(policy.init(), np.ones((3, 2, 7)))[1].any(0).tolist() == [
        j == 4 for j in range(7)
    ]


def test_agents_step_as_they_deploy_and_keep_to_the_given_storage(world):
    frame, folder = world.episodes().demand[0, 0], STORED / "marginal"
    policy = make_policy(str(folder), world.network, frame[None])
    assert (policy.step(policy.init(), frame)[1] == load_policy(folder).deploy(frame)).all()
    small = dataclasses.replace(world.network, storage_gb=[0.2, 0.0])
    policy = make_policy(Run(folder), small)
    assert small.fits(policy.step(policy.init(), frame)[1]).all()


def test_a_users_memory_lasts_an_episode_in_evaluation_plans_and_sweeps(tiny, world):
    made = make_policy("popularity", world.network)
    results = evaluate_policies(tiny, {"mean": Average(), "made": made}, baselines=[], quiet=True)
    totals = world.episodes().demand[:, :-1].sum(2).cumsum(1)
    shares = np.eye(7)[totals.argmax(-1)].mean((0, 1))
    assert results["policies"]["mean"]["deployed_share"] == pytest.approx(shares, abs=1e-4)
    found = delays(results)
    assert found["made"] == found["popularity"]
    table = sweep(tiny, seeds=0, policies={"mean": Average()}, quiet=True)
    assert table["delay_s"].tolist() == [found["popularity"], found["mean"]]
    plan = make_plan(tiny, policy=Average(), quiet=True)
    assert delays(plan["back_test"])["your policy"] == found["mean"]
    assert all(len(services) == 1 for services in plan["deployment"].values())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "planer"}, "Did you mean 'planner'"),
        ({"name": "ttosc"}, "Train it"),
        ({"name": "static"}, "needs a history"),
        ({"history": np.ones((3, 2, 7))}, r"history must have shape \[frames, slots, 2 cells"),
        ({"history": -np.ones((1, 3, 2, 7))}, r"history\[0, 0, 0, 0\] is -1"),
        ({"planer_rounds": 3}, "Did you mean 'planner_rounds'"),
    ],
)
def test_bad_arguments_are_named(world, arguments, message):
    with pytest.raises(ValueError, match=message):
        make_policy(**{"name": "popularity", "network": world.network} | arguments)


def test_a_bad_step_is_named(tiny, world):
    policy = make_policy("popularity", world.network)
    with pytest.raises(ValueError, match="state must come from init"):
        policy.step(None, np.ones((3, 2, 7)))
    with pytest.raises(ValueError, match="frame must have shape"):
        policy.step(policy.init(), np.ones((2, 7)))
    forgetful = Average()
    forgetful.step = lambda state, frame: np.zeros((2, 7))
    with pytest.raises(ValueError, match="must return its state and a deployment"):
        evaluate_policies(tiny, {"mine": forgetful}, quiet=True)
