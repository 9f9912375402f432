import types

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from logs import START, as_text, requests, stamp
from simulation import simulate

from ttosc_jax import (
    adapters,
    evaluate_policies,
    make_env,
    make_plan,
    make_policy,
    run_training,
    schedule,
)
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.dynamics.downloads import Downloads
from ttosc_jax.evaluation.whole_tasks import dispatch
from ttosc_jax.policies.users import as_policy
from ttosc_jax.runs.assembly import context_of, trainer_of, trial_of
from ttosc_jax.scenarios.splits import STREAMS
from ttosc_jax.scenarios.world import build_world

ALL_ON = {
    "slot_seconds": 6,
    "pull_mbps": 170,
    "failure_probability": 0.1,
    "recovery_probability": 0.4,
}


@jax.jit
def play(env, key, deployments):
    def step(state, deployment):
        state, step = env.step(state, deployment)
        return state, (step, getattr(state, "stored", None))

    return jax.lax.scan(step, env.reset(key)[0], deployments)[1]


def changing_plans(network, seed):
    """Five frames, of which some repeat the one before, so that long downloads can end."""
    rng = np.random.default_rng(seed)
    plans = np.asarray(Knapsack.of(network).best(rng.random((5, 2, 7), np.float32)))
    return plans[np.sort(rng.integers(0, 5, 5))]


@given(
    seed=st.integers(0, 2**31 - 1),
    mbps=st.sampled_from([23, 100, 170, 400, 1e4]),
    failure=st.floats(1e-3, 1),
)
def test_tasks_are_conserved_and_go_only_where_a_service_runs(tiny, seed, mbps, failure):
    env = make_env(tiny.replace(**ALL_ON).replace(pull_mbps=mbps, failure_probability=failure))
    network, plans = env.network, changing_plans(env.network, seed)
    steps, stored = jax.device_get(play(env, jax.random.key(seed), plans))
    up, routing = steps.conditions.up[1:].reshape(12, 2), steps.schedule.routing[1:]
    rules = {"pull_mbps": mbps, "slot_s": 6, "rng": None}
    serving = simulate(network, plans[1:], np.zeros((12, 2, 7)), up, lambda *_: None, **rules)[0]
    assert (steps.serving[1:].reshape(12, 2, 7) == serving).all()
    barred = ~serving.reshape(4, 3, 2, 7).swapaxes(2, 3)[:, :, :, None]
    assert not (routing[..., :-1] * barred).any()
    np.testing.assert_allclose(routing.sum(-1), 1, atol=1e-5)
    assert ((stored[1:] > 0) @ network.service_gb <= 0.9 + 1e-9).all()

    tasks = steps.observation[1:].swapaxes(2, 3).astype(int)
    for mode in ("drawn", "rounded"):
        flows = dispatch(mode, routing, tasks, np.random.default_rng(seed))
        assert (flows.sum(-1) == tasks).all()
        assert not (flows[..., :-1] * barred).any()
    assert abs(flows - routing * tasks[..., None]).max() < 1


@given(seed=st.integers(0, 2**31 - 1))
def test_an_infinite_pull_rate_without_failures_is_the_papers_model(tiny, seed):
    paper, instant = make_env(tiny), make_env(tiny.replace(pull_mbps=np.inf))
    plans, key = changing_plans(paper.network, seed), jax.random.key(seed)
    expected, got = play(paper, key, plans)[0], play(instant, key, plans)[0]
    np.testing.assert_array_equal(got.observation, expected.observation)
    np.testing.assert_allclose(got.schedule.delay, expected.schedule.delay, rtol=1e-6)
    np.testing.assert_allclose(got.reward, expected.reward, rtol=1e-5)


def test_a_download_runs_on_into_the_next_frame_smallest_first():
    downloads, up = Downloads.at(np.ones(1), np.array([4, 1.5, 9]), 10), np.ones((3, 1), bool)
    wanted = np.array([[True, True, False]])
    arrived, stored = downloads.advance(np.array([[0, 0, 0.5]]), wanted, up)
    assert arrived[:, 0, :2].tolist() == [[False, False], [False, False], [False, True]]
    assert np.asarray(stored) == pytest.approx(np.array([[1.5 / 4, 1, 0]]))
    assert not downloads.advance(stored, wanted, up)[0][:, 0, 0].any()
    assert downloads.advance(stored, wanted, up)[1].tolist() == [[1, 1, 0]]


def test_whole_tasks_agree_with_a_simpy_simulation(tiny):
    config = tiny.replace(
        **ALL_ON, whole_tasks=True, deadline_s=1.0, eval_episodes=40, storage_gb=1.4
    )
    trial = trial_of(build_world(config.replace(users=(5, 15), cpu_ghz=15)))
    network, plans = trial.env.network, changing_plans(trial.env.network, 1)[1:]
    by_turns = types.SimpleNamespace(init=int, step=lambda turn, _: (turn + 1, plans[turn]))
    played = trial.play("", as_policy("", by_turns, context_of(build_world(config))))

    solved = {}

    def routing_for(serving, demand):
        if (key := serving.tobytes() + demand.tobytes()) not in solved:
            solved[key] = np.asarray(schedule(network, serving, demand).routing, float)
        return solved[key]

    def statistics(seed):
        rules, slots = {"pull_mbps": 170, "slot_s": 6, "rng": np.random.default_rng(seed)}, []
        for demand, up in zip(trial.demand[:, 1:], trial.conditions.up[:, 1:], strict=True):
            episode = (demand.reshape(12, 2, 7), up.reshape(12, 2), routing_for)
            slots += simulate(network, plans, *episode, **rules)[1]
        each = np.concatenate(slots)
        tails = np.percentile(each, [95, 99], method="inverted_cdf")
        return np.mean([np.mean(slot) for slot in slots]), *tails, np.mean(each > 1 + 1e-9)

    runs = np.array([statistics(seed) for seed in range(8)])
    drawn = played.facts["whole_tasks"]["drawn"]
    # Ours is one more sample of the same distribution.
    assert (abs(list(drawn.values()) - runs.mean(0)) <= 4 * runs.std(0, ddof=1) + 1e-6).all()
    # The test could tell the paper's mean-load formula from it.
    assert runs[:, 0].mean() - played.delay_s.mean() > 4 * runs[:, 0].std(ddof=1)
    assert (
        played.delay_s.mean() < played.facts["whole_tasks"]["rounded"]["mean_s"] < drawn["mean_s"]
    )


def test_failures_and_rates_have_their_stated_laws_and_leave_demand_alone(tiny):
    config = tiny.replace(**ALL_ON, rate_spread=0.5, eval_episodes=400)
    trial = trial_of(build_world(config))
    up, factors = trial.conditions.up.reshape(400, 15, 2), trial.conditions.factors
    assert (~up[:, 1:])[up[:, :-1]].mean() == pytest.approx(0.1, abs=0.01)
    assert up[:, 1:][~up[:, :-1]].mean() == pytest.approx(0.4, abs=0.04)
    assert up[:, 0].mean() == pytest.approx(0.8, abs=0.05)
    assert (factors.mean(), np.log(factors).std()) == pytest.approx((1, 0.5), abs=0.02)
    assert (trial.demand == build_world(tiny.replace(eval_episodes=400)).episodes().demand).all()


def test_evaluation_equals_the_environment_and_stays_above_the_bound(tiny):
    world = build_world(tiny.replace(**ALL_ON, rate_spread=0.5, eval_episodes=2))
    trial = trial_of(world)
    played = trial.play("", make_policy("popularity", world.network))
    pulled, stream = [], jax.random.fold_in(jax.random.key(0), STREAMS["held_out"])
    for key, plans, delay_s in zip(jax.random.split(stream), *played[:2], strict=True):
        steps, stored = jax.device_get(play(world.env, key, plans[[0, 0, 1, 2, 3]]))
        assert steps.delay_s[1:].mean() == pytest.approx(delay_s, rel=2e-3)
        pulled.append(np.maximum(np.diff(stored, axis=0), 0).sum((0, 1)) @ world.network.service_gb)
    assert played.facts["pulled_gb"] == pytest.approx(np.mean(pulled) / 4, rel=1e-4)
    assert played.facts["pulled_gb"] > 0
    assert (trial.bound_s(10) < played.delay_s).all()


def test_an_outage_table_follows_the_logs_times_across_a_gap(tiny, tmp_path):
    rows = [(t + 6000 * (t >= START + 3600), *rest) for t, *rest in requests()]
    (tmp_path / "log.csv").write_text(as_text(rows), "utf-8")
    start, end = (stamp("%d.%m.%Y %H:%M:%S")(START + 6000 + s) for s in (6030, 6180))
    (tmp_path / "down.csv").write_text(f"Site;From;To\n007;{start};{end}\n")
    files = {"trace": tmp_path / "log.csv", "outages": tmp_path / "down.csv"}
    world = build_world(tiny.replace(**files, eval_episodes=12))
    site = world.cells.index("007")
    assert np.argwhere(world.env.outages.planned).tolist() == [[n, site] for n in (100, 101, 102)]
    slots = world.log.cut(12, 4)[0][:, None] + np.arange(3 * world.episodes().demand.shape[1])
    up = trial_of(world).conditions.up[..., site].reshape(slots.shape)
    assert (~up == np.isin(slots, (100, 101, 102))).all()
    assert not up.all()
    with pytest.warns(UserWarning, match="touches a scored frame"):
        trial_of(build_world(tiny.replace(**files, eval_episodes=1)))


@pytest.mark.parametrize(
    ("settings", "table", "message"),
    [
        ({"pull_mbps": 0}, None, "pull_mbps must be above 0"),
        ({"failure_probability": 1.5}, None, "between 0 and 1"),
        ({"recovery_probability": 0}, None, "above 0"),
        ({"algorithm": "ddpg", "pull_mbps": 5}, None, "ddpg trains only"),
        ({}, "9,0,60", "line 2: the network has no site '9'"),
        ({}, "1,60,60", "line 2: the outage must end after"),
    ],
)
def test_impossible_values_are_refused(tiny, settings, table, message, tmp_path):
    if table:
        (tmp_path / "down.csv").write_text(f"site,start,end\n{table}\n")
        settings = {"outages": tmp_path / "down.csv"}
    with pytest.raises(ValueError, match=message):
        run_training(tiny.replace(**settings), tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_hysteresis_gives_way_only_to_a_clearly_more_popular_service(tiny):
    network = make_env(tiny.replace(service_gb=0.9)).network
    frames = np.zeros((1, 3, 2, 7), np.float32)
    frames[0, 0, :, :2] = [[10, 14], [10, 16]]
    policy = make_policy("hysteresis", network, hysteresis=0.5)
    state = policy.init()._replace(deployment=np.tile(np.arange(7) == 0, (2, 1)))
    assert policy.step(state, frames)[1].argmax(-1).tolist() == [[0, 1]]


def test_a_warm_start_deploys_the_fixed_plan_whatever_it_sees(tiny):
    world = build_world(tiny.replace(warm_start=True))
    trainer, plan = trainer_of(world), context_of(world).fixed_plan
    assert plan.any()
    assert (trainer.policy(trainer.initial_state()).deploy(world.episodes().demand) == plan).all()


@pytest.mark.slow
def test_agents_train_with_downloads_and_a_plan_starts_from_today(tiny, tmp_path):
    config = tiny.replace(algorithm="marginal", slot_seconds=6, pull_mbps=170, baselines=[])
    run = run_training(config, tmp_path / "run", quiet=True)
    rows = run.results["policies"]
    assert rows["static"]["pulled_gb"] == 0
    assert rows["hysteresis"]["pulled_gb"] < rows["popularity"]["pulled_gb"]
    assert rows["static"]["delay_s"] > run.results["lower_bound_s"]
    # With no time to pay a download back, the planner makes none.
    still = evaluate_policies(run, lookahead=1e-3, bound_steps=1, quiet=True)["policies"]["planner"]
    assert still["pulled_gb"] == 0 < rows["planner"]["pulled_gb"]
    assert adapters.gymnasium_env(config).reset()[0].shape == (4, 2, 7)

    (tmp_path / "today.csv").write_text("site,service\n0,0\n1,0\n")
    plan = make_plan(config, tmp_path / "plan", today=tmp_path / "today.csv", quiet=True)
    held, waited_s = {"0": {"0"}, "1": {"0"}}, {"0": 0, "1": 0}
    for change in plan["changes"]:
        held[change["site"]] ^= {change["service"]}
        if change["action"] == "pull":
            waited_s[change["site"]] += 8000 * change["size_gb"] / 170
            assert change["arrives_s"] == pytest.approx(waited_s[change["site"]], abs=0.01)
    assert held == {site: set(own) for site, own in plan["deployment"].items()}
    assert plan["back_test"]["policies"]["static"]["pulled_gb"] > 0

    left = np.array([[str(j) in held[m] for j in range(7)] for m in "01"]) & [[False], [True]]
    expected = schedule(
        run.network, left.astype(bool), build_world(config).episodes().demand[-1, -1]
    ).delay
    assert plan["site_losses"]["without_s"]["0"] == pytest.approx(float(expected.mean()), rel=2e-3)
