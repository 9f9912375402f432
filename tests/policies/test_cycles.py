import dataclasses

import jax
import numpy as np
import probes
import pytest
from conftest import delays

import ttosc_jax as tt
from ttosc_jax.inputs.trace import Trace
from ttosc_jax.policies.forecast.periods import find_period
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.support.user_objects import UserParts

DAILY = {"day_frames": 6, "day_phases": 3, "shared": 0, "persistence": 1}


def drawn(rng, log_rates):
    """[F, M, J] -> [F, K, M, J]."""
    return rng.poisson(np.exp(log_rates)[:, None].repeat(3, 1)).astype(np.float32)


def drifting(rng, frames, correlation):
    steps = rng.normal(size=(frames, 2, 7)) * np.sqrt(1 - correlation**2)
    for frame in range(1, frames):
        steps[frame] += correlation * steps[frame - 1]
    return steps + rng.normal(size=(2, 7))


@pytest.mark.parametrize(("period", "turns"), [(2, 10), (7, 5), (12, 3), (144, 3)])
def test_a_cycle_is_found_under_drift_and_with_gaps(period, turns):
    rng = np.random.default_rng(period)
    phases = rng.normal(size=(min(period, 4), 2, 7))
    frames = np.arange(period * turns)
    cycle = phases[frames % period * len(phases) // period]
    history = drawn(rng, 1 + cycle + 0.3 * drifting(rng, len(frames), 0.9))
    history[rng.random(len(frames)) < 0.1] = 0
    assert find_period(history).frames == period


@pytest.mark.parametrize("correlation", [0, 0.7, 0.95, 0.999])
def test_no_cycle_is_found_in_noise_drift_bursts_or_volume(correlation):
    for seed in range(25):
        rng, frames = np.random.default_rng(seed), [20, 60, 300][seed % 3]
        volume = np.sin(np.arange(frames) * np.pi / 6)[:, None, None] * (seed % 2)
        bursts = 4 * (rng.random((frames, 2, 7)) < 0.004 * (seed % 5))
        history = drawn(rng, 1 + drifting(rng, frames, correlation) + volume + bursts)
        assert find_period(history) is None, seed
    assert find_period(np.ones((50, 3, 2, 7))) is find_period(np.ones((0, 3, 2, 7))) is None


def test_the_default_demand_has_no_cycle():
    assert find_period(build_world(tt.Config()).past()) is None


def test_a_gap_in_a_log_keeps_its_length():
    counts = np.arange(1, 13).reshape(12, 1, 1)
    trace = Trace(counts, np.array([0, 6, 12]), ("a",), ("x",), {}, (0.0, 60.0 * 12))
    for room, firsts in ((9, [1, 4, 0, 0, 7, 10]), (5, [4, 0, 0, 7, 10]), (4, [7, 10])):
        assert trace.frames_before([12], 4, room, 3, 60)[0, :, 0, 0, 0].tolist() == firsts
    # After a long silence, what came before is still better than nothing.
    trace = dataclasses.replace(trace, starts_s=(0.0, 6e6))
    assert trace.frames_before([12], 4, 16, 3, 60)[0, :, 0, 0, 0].tolist() == [1, 4, 7, 10]


def test_a_users_demand_gives_a_history_of_whole_episodes(tiny):
    config = tiny.replace(frames_per_episode=21, baselines=["last_frame", "clairvoyant"])

    def phases(key, frames):
        rates = 0.2 + 9 * jax.nn.one_hot(np.arange(frames) // 5 % 4, 7)
        return jax.random.poisson(key, rates[:, None, None], (frames, 3, 2, 7))

    assert build_world(config, user=UserParts.of(demand=phases)).history(200).mean((0, 1))[3] > 1.5
    found = delays(tt.evaluate_policies(config, demand=phases, quiet=True))
    assert found["planner"] < (2 * found["clairvoyant"] + found["last_frame"]) / 3


@pytest.fixture(scope="module")
def days():
    return np.asarray(probes.demand(jax.random.key(0), 9 * probes.DAY))


def planned(days, coming, **settings):
    """What server 0 holds after each of the `coming` frames, which follow five days."""
    network = probes.network([30, 200, 0, 0, 0, 0, 0], 0)
    policy = tt.make_policy("planner", network, days[:30], planner_rounds=20, **settings)
    state, held = policy.init(), []
    for frame in coming:
        state, deployment = policy.step(state, frame)
        held.append(int(deployment[0].argmax()))
    return held


def test_the_planner_deploys_for_the_frame_that_comes_and_finds_its_place_again(days):
    assert planned(days, days[30:42]) == [0, 0, 0, 0, 1, 0] * 2
    assert planned(days, days[32:48])[4:] == [0, 0, 0, 0, 1, 0] * 2  # two frames went missing


def test_the_planner_fetches_an_image_before_its_demand_arrives(days):
    held = planned(days, days[30:42], slot_seconds=1, pull_mbps=8000 / 3)
    assert held[3:5] == held[9:11] == [probes.HEAVY] * 2


def test_a_cycle_is_followed_under_scan(days):
    policy = tt.make_policy("pretrained", probes.APART, days[:30], slot_seconds=1, pull_mbps=9000)
    state, each = policy.init(), []
    for frame in days[30:36]:
        state, deployment = policy.step(state, frame)
        each.append(deployment)
    np.testing.assert_array_equal(jax.lax.scan(policy.step, policy.init(), days[30:36])[1], each)


def test_on_a_day_with_phases_foresight_nears_the_clairvoyant(tiny):
    config = tiny.replace(**DAILY, frames_per_episode=13, baselines=["last_frame", "clairvoyant"])
    found = delays(tt.evaluate_policies(config, quiet=True))
    for name in ("planner", "pretrained"):
        gap = found["last_frame"] - found["clairvoyant"]
        assert found[name] < found["clairvoyant"] + gap / 3, found
