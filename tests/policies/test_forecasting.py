import dataclasses

import jax
import numpy as np
import pytest
import safetensors.numpy
from conftest import ROOT, delays
from logs import as_text, requests
from reference import brute_force_delay, frame_delay, random_network

import ttosc_jax as tt
from ttosc_jax.dynamics import families
from ttosc_jax.learners.forecaster import Pretraining
from ttosc_jax.policies import weights
from ttosc_jax.policies.forecast.memory import empty_memory, remember
from ttosc_jax.policies.forecast.model import Forecast, Forecaster
from ttosc_jax.policies.forecast.slots import forecast_slots
from ttosc_jax.policies.interface import named_policy
from ttosc_jax.runs.assembly import context_of
from ttosc_jax.runs.tuning import keep_weights
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.support.progress import Progress

NAME, LIKE = "pretrained.safetensors", weights.shipped("pretrained")


@jax.jit
def forecast(frames):
    memory = jax.lax.scan(lambda m, f: (remember(m, f), None), empty_memory(2, 7), frames)[0]
    return Forecaster().apply(weights.shipped("pretrained"), memory)


def steady(rates, seed=0):
    return np.random.default_rng(seed).poisson(rates, (60, 3, 2, 7)).astype(np.float32)


RATES = np.outer([1, 0.4], [9, 5, 3, 1, 0.5, 0.1, 0])


@pytest.mark.parametrize("scale", [0.1, 1, 1e6])
def test_steady_demand_is_foretold_at_any_scale(scale):
    found = jax.device_get(forecast(steady(scale * RATES)))
    assert abs(found.shares - RATES / RATES.sum()).sum() < 0.25 * scale**-0.1
    assert (found.shares > 0).all()  # also for a service never seen
    frames, counts = forecast_slots(found, 1)
    # The load that a task finds, where every slot counts alike.
    load = np.random.default_rng(1).poisson(scale * RATES.sum(0), (5000, 7))
    share = load / load.sum(1, keepdims=True).clip(1)
    usual = np.exp(np.average(np.log(load.clip(1))[:, :3], 0, share[:, :3]))
    np.testing.assert_allclose(frames[0].sum(0)[:3], usual, rtol=0.15)
    for tasks, each in ((frames, counts), forecast_slots(found, 10)):
        np.testing.assert_allclose(
            (tasks * each[:, None]).sum(0), found.shares, rtol=1e-3, atol=1e-6
        )


def test_a_lone_task_comes_from_one_cell_and_a_crowd_from_all():
    shares = np.full((4, 2), 1 / 8, np.float32)
    frames = np.asarray(forecast_slots(Forecast(shares, np.log([1, 1e4]), np.zeros(2)), 4)[0])
    np.testing.assert_allclose(frames[..., 0].T @ frames[..., 0], np.eye(4), atol=1e-5)
    np.testing.assert_allclose(frames[..., 1], 2500, rtol=0.04)


def test_the_forecast_follows_a_shift_and_no_order_of_names():
    frames = steady(RATES)
    frames[-3:] = steady(RATES[:, ::-1])[:3]
    found = forecast(frames).shares
    assert found[:, 6].sum() > 3 * found[:, 0].sum()
    np.testing.assert_allclose(forecast(frames[..., ::-1, ::-1]).shares[::-1, ::-1], found, 1e-3)


def test_empty_frames_change_nothing_and_bursts_count_as_one_slot():
    frames = steady(RATES)
    frames[:20] = 0
    moved = np.concatenate([frames[20:], frames[:20]])
    np.testing.assert_allclose(forecast(moved).shares, forecast(frames).shares, 1e-5)
    assert np.isfinite(np.concatenate([x.ravel() for x in forecast(0 * frames)])).all()
    frames[::4, 0, 0, 5] = 5000
    assert forecast(frames).shares[:, 5].sum() < 0.15
    assert forecast_slots(forecast(frames), 1)[0][0, :, 0].sum() < 20


@pytest.mark.parametrize("name", ["pretrained", pytest.param("planner", marks=pytest.mark.slow)])
def test_on_steady_demand_a_decision_is_near_the_best_fixed_plan(name):
    excess = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        network = random_network(rng, 2, 7, slow=seed % 2, storage_gb=0.5)
        rates = rng.exponential([0.3, 5][seed // 2], (2, 7))
        frames, plans = steady(rates, seed), []
        for history in (frames[:1], frames[:-1]):
            policy = tt.make_policy(name, network, history)
            plans.append(policy.step(policy.init(), frames[-1])[1])
        assert network.fits(np.array(plans)).all()
        coming = np.concatenate(steady(rates, 9)[:12])
        excess.append(frame_delay(network, plans[1], coming) / brute_force_delay(network, coming))
    assert np.mean(excess) < 1.03


def test_a_download_that_cannot_pay_back_is_not_made():
    network = dataclasses.replace(
        random_network(np.random.default_rng(0), 2, 7), service_gb=[0.3] * 7
    )
    frames, changes = steady(RATES), []
    for settings in ({}, {"pull_mbps": 0.01}):
        policy = tt.make_policy("pretrained", network, frames[:-1], **settings)
        state, first = policy.step(policy.init(), frames[-1])
        for frame in steady(RATES[:, ::-1])[:3]:
            state, plan = policy.step(state, frame)
        changes.append((plan & ~first).sum())
    assert changes[1] == 0 < changes[0]


def test_lru_and_lfu_keep_what_a_cache_would():
    network = dataclasses.replace(
        random_network(np.random.default_rng(0), 1, 4), service_gb=[0.3] * 4
    )
    history = np.array([[[[9, 0, 0, 0]], [[0, 1, 0, 0]]], [[[0, 0, 3, 0]], [[0, 0, 0, 0]]]])
    frame = np.array([[[0, 0, 0, 0]], [[0, 0, 0, 1]]])
    for name, kept in (("lru", [2, 3]), ("lfu", [0, 2])):
        policy = tt.make_policy(name, network, history)
        assert np.flatnonzero(policy.step(policy.init(), frame)[1]).tolist() == kept


def test_the_families_counts_are_poisson():
    rates = np.repeat([[0.05], [1], [2.9], [3.1], [40]], 40_000, 1)
    counts = np.asarray(families._poisson(rates, np.random.default_rng(0).normal(size=rates.shape)))
    np.testing.assert_allclose([counts.mean(1), counts.var(1)], [rates[:, 0]] * 2, rtol=0.07)


@pytest.mark.slow
def test_training_resumes_exactly_and_its_run_fits_any_network(tiny, tmp_path):
    config = tiny.replace(algorithm="pretrained", episodes=4, baselines=[])
    whole = tt.run_training(config, tmp_path / "whole", quiet=True)
    tt.run_training(config.replace(episodes=2), tmp_path / "parts", quiet=True)
    tt.resume_training(tmp_path / "parts", episodes=4, quiet=True)
    files = [(tmp_path / name / NAME).read_bytes() for name in ("whole", "parts")]
    assert files[0] == files[1]
    assert len(files[0]) < 2e6
    assert weights.read_weights(whole.path / NAME, LIKE)["params"]["shares_out"]["kernel"].any()
    assert delays(tt.evaluate_policies(whole, quiet=True)) == delays(whole.results)
    other = tt.make_policy(whole.path, random_network(np.random.default_rng(0), 3, 4))
    assert other.network.num_cells == 3
    assert whole.network.fits(tt.load_policy(whole.path).deploy(steady(RATES)[0])).all()


def test_tuning_on_a_log_is_kept_only_if_validation_improves(tiny, tmp_path, monkeypatch):
    rows = requests()
    rows += [(time, cell, "six") for time, cell, _ in rows] * 3  # so that a forecast matters
    (tmp_path / "log.csv").write_text(as_text(rows), "utf-8")
    config = tiny.replace(algorithm="pretrained", trace=tmp_path / "log.csv", baselines=[])
    run = tt.run_training(config.replace(episodes=2), tmp_path / "run", quiet=True)
    assert run.results["fine_tuning"]["kept"] in ("tuned", "shipped")
    blind = jax.tree.map(np.array, weights.shipped("pretrained"))
    blind["params"]["shares_out"]["bias"][-2] = 1e3  # all on the flat guess
    for trained, shipped, kept in (
        (blind, weights.shipped("pretrained"), "shipped"),
        (weights.shipped("pretrained"), blind, "tuned"),
    ):
        with monkeypatch.context() as patch:
            patch.setattr(weights, "shipped", lambda _, own=shipped: own)
            facts = keep_weights(
                run.path, build_world(config), Pretraining(), trained, Progress(None)
            )[1]
        assert facts["fine_tuning"]["kept"] == kept
        stored = weights.read_weights(run.path / NAME, LIKE)
        jax.tree.map(np.testing.assert_array_equal, stored, weights.shipped("pretrained"))
    (run.path / NAME).unlink()  # as if it had been stopped
    with pytest.raises(ValueError, match="not validated"):
        tt.load_policy(run.path)


def test_a_sweep_tells_the_shipped_weights_from_trained_ones(tiny):
    config = tiny.replace(algorithm="pretrained")
    row = tt.sweep(config, seeds=0, baselines=["pretrained"], quiet=True)
    assert row["seed"].isna().all()
    with pytest.raises(ValueError, match="both trained and a baseline"):
        tt.sweep(config, seeds=1, baselines=["pretrained"])


def test_a_poor_present_deployment_does_not_hold_a_short_search_back(tiny):
    world = build_world(tiny.replace(planner_rounds=2))
    poor, frame = np.eye(2, 7, dtype=bool), world.episodes().demand[0, 0]
    policy = named_policy("pretrained", context_of(world, poor))
    state = policy.init()
    plans = (policy.step(state, frame)[1], state.memory.plan, poor)
    ours, for_history, today = (frame_delay(world.network, plan, frame) for plan in plans)
    assert ours < 1.05 * for_history < today
    with pytest.raises(ValueError, match="past must have shape"):
        policy.init(2, steady(RATES))


def test_bad_weights_are_named(tmp_path):
    arrays = safetensors.numpy.load_file(ROOT / "ttosc_jax/policies/shipped" / NAME)
    for content, message in (
        (b"nonsense", "is damaged"),
        (safetensors.numpy.save(arrays, {"format": "2"}), "upgrade ttosc_jax"),
        (safetensors.numpy.save({n: x[:1] for n, x in arrays.items()}, {"format": "1"}), "must be"),
    ):
        (tmp_path / "w").write_bytes(content)
        with pytest.raises(ValueError, match=message):
            weights.read_weights(tmp_path / "w", LIKE)
