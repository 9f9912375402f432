"""What agents observe, and the named tasks."""

import hashlib

import jax
import numpy as np
import pytest
from conftest import ROOT, delays, run

import ttosc_jax as tt
from ttosc_jax import adapters
from ttosc_jax.config.tasks import TASKS
from ttosc_jax.scenarios.world import build_world

DAILY = {"day_frames": 6, "day_phases": 3, "shared": 0, "persistence": 1, "clock": True}
# Of the network, and of the held-out demand and outages. A task that changes needs a new name.
PINNED = {
    "paper-v1": "0ba18ae989b84f29",
    "daily-v1": "cdfe1375a4eac667",
    "outages-v1": "c64636cfcb7f65c6",
    "movement-v1": "3093747fc28c73fb",
    "storage-v1": "89f8c7c4f6bf5294",
    "large-v1": "3e33678665064429",
}


@pytest.mark.parametrize("name", TASKS)
def test_a_tasks_network_and_demand_never_change(name):
    world = build_world(tt.task_config(name).replace(eval_episodes=2, eval_frames=8))
    downloads = world.env.downloads and world.env.downloads[:2]  # the rest follows from these
    arrays = jax.tree.leaves((world.network, downloads, world.episodes()[:2]))
    digest = hashlib.sha256(b"".join(np.asarray(x).tobytes() for x in arrays)).hexdigest()
    assert digest[:16] == PINNED[name]


def test_tasks_equal_their_configs():
    assert tt.task_config("paper-v1") == tt.Config()
    assert tt.task_config("storage-v1") == tt.load_config(ROOT / "configs/storage.toml")
    with pytest.raises(ValueError, match="Did you mean 'daily-v1'"):
        tt.task_config("daily")


def test_each_phase_has_its_own_order_on_every_day_and_episodes_start_at_any_time():
    world = build_world(
        tt.task_config("daily-v1").replace(users=(100, 100), eval_episodes=64, eval_frames=256)
    )
    episodes = world.episodes()
    frame, top = np.round(12 * episodes.time_of_day).astype(int), episodes.demand.sum(2).argmax(-1)
    assert set(frame[:, 0]) == set(range(12))
    tops = [np.unique(top[frame // 3 == phase], axis=0) for phase in range(4)]
    assert [len(each) for each in tops] == [1] * 4
    assert len(np.unique(np.concatenate(tops), axis=0)) == 4
    assert all(len(set(each[0])) > 2 for each in tops)
    # The history that policies get leads up to each episode.
    last = world.pasts(episodes)[:, -1].sum(1).argmax(-1)
    np.testing.assert_array_equal(last, np.concatenate(tops)[(frame[:, 0] - 1) % 12 // 3])


def test_an_observation_has_earlier_frames_then_images_then_the_clock(tiny):
    config = tiny.replace(**DAILY, observed_frames=2, pull_mbps=100)
    env = adapters.gymnasium_env(config)
    first = env.reset(seed=0)[0]
    second = env.step(np.full((2, 7), -1.0))[0]
    assert env.observation_space.shape == second.shape == (2 * 3 + 2, 2, 7)
    assert not first[:3].any()
    assert first[3:6].any()
    np.testing.assert_array_equal(second[:3], first[3:6])
    assert (first[6].all(), second[6].any()) == (True, False)
    np.testing.assert_allclose((second[7] - first[7]) % 1, 1 / 6, atol=1e-6)


@pytest.fixture
def hourly(tiny, saved):
    """Slots of 20 minutes, with a gap. The tasks are the hour of the day plus 1."""
    slots = [n for n in range(25, 800) if not 300 <= n < 331]
    rows = (
        f"{1200 * (1_440_000 + n)},{x},s{j},{n // 3 % 24 + 1}\n"
        for n in slots
        for x in "ab"
        for j in range(7)
    )
    log = saved("time,cell,service,count\n" + "".join(rows), "log.csv")
    return tiny.replace(trace=log, slot_seconds=1200, clock=True)


def test_on_a_log_the_clock_is_the_logs_own_wherever_an_episode_starts(hourly):
    env = tt.make_env(hourly)

    def second(key):
        state = env.draw(env.reset(key)[0])
        return env.observed(*state[:2])[-1, 0, 0], env.draw(state[0])[1][0, 0, 0]

    clock, tasks = jax.jit(jax.vmap(second))(jax.random.split(jax.random.key(0), 2000))
    np.testing.assert_array_equal(np.floor(24 * clock + 1e-3) + 1, tasks)
    assert len(np.unique(np.round(72 * clock))) == 72


def test_a_users_policy_can_get_the_history_and_the_clock(hourly):
    ends, hours = [], []

    class Watching:
        def init(self, history):
            assert history[0].any()
            ends.append(history[-1, -1, 0, 0])

        def step(self, state, frame, clock):
            hours.append((24 * clock - 1 / 3 + 1e-3) % 24 // 1 + 1 - frame[-1, 0, 0])
            return state, np.zeros((2, 7), bool)

    tt.evaluate_policies(hourly, {"mine": Watching()}, compare=False, quiet=True)
    world = build_world(hourly)
    assert ends == world.trace.counts[world.episodes().starts - 1, 0, 0].tolist()
    assert hours == [0] * 16


@pytest.mark.slow
def test_agents_with_a_clock_train_resume_deploy_and_plan(tiny, tmp_path):
    config = tiny.replace(**DAILY, observed_frames=2, algorithm="ippo", compare=False, episodes=2)
    whole = tt.run_training(config.replace(episodes=3), tmp_path / "whole", quiet=True)
    tt.run_training(config, tmp_path / "parts", quiet=True)
    run("train", "--resume", tmp_path / "parts", "--episodes", 3)
    assert delays(tt.Run(tmp_path / "parts").results) == delays(whole.results)

    policy, frames = whole.policy(), np.random.default_rng(0).poisson(4, (2, 3, 2, 7))
    state = policy.step(policy.init(), frames[0], clock=0.5)[0]
    each = [policy.step(state, frames[1], clock=x / 6)[1] for x in range(6)]
    both = np.concatenate(frames)[None].repeat(6, 0)
    np.testing.assert_array_equal(policy.deploy(both, clock=np.arange(6) / 6), each)
    assert len(np.unique(each, axis=0)) > 1
    with pytest.raises(ValueError, match="Give clock="):
        policy.deploy(both)
    assert tt.make_plan(whole, quiet=True)["policy"] == "ippo"
