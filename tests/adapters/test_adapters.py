import subprocess
import sys

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from pettingzoo.test import parallel_api_test, parallel_seed_test
from reference import subsets

from ttosc_jax import adapters, make_env, schedule


def scores(*shape):
    return np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)


def test_the_libraries_own_checks_pass(tiny):
    check_env(adapters.gymnasium_env(tiny), skip_render_check=True)
    parallel_api_test(adapters.pettingzoo_env(tiny), num_cycles=20)
    parallel_seed_test(lambda: adapters.pettingzoo_env(tiny))


def test_an_episode_deploys_the_best_scores_and_ends_by_truncation(tiny):
    env, network = adapters.gymnasium_env(tiny), make_env(tiny).network
    assert env.reset(seed=3)[0].sum() > 0
    fitting = subsets(7)[subsets(7) @ network.service_gb <= 0.9 + 1e-9]
    cloud_s = network.task_mbit / 5 + network.task_gcycles / 10
    for step, action in enumerate(scores(4, 2, 7), 1):
        frame, reward, terminated, truncated, info = env.step(action)
        assert (terminated, truncated) == (False, step == 4)
        assert (info["deployment"] == fitting[(action @ fitting.T).argmax(1)]).all()
        assert (env.deployment(info["deployment"]) == info["deployment"]).all()
        # Also at the end, the observation is the frame that was just played.
        delay_s = np.asarray(schedule(network, info["deployment"], frame).delay)
        assert info["delay_s"] == pytest.approx(delay_s.mean(), rel=2e-3)
        saved_s = frame.sum(1) @ cloud_s / frame.sum((1, 2)) - delay_s
        assert reward == pytest.approx(saved_s.sum(), abs=0.02)
    with pytest.raises(ValueError, match="Call reset"):
        env.step(action)


def test_each_server_sees_its_own_cell_of_the_same_episode(tiny):
    agents, central = adapters.pettingzoo_env(tiny), adapters.gymnasium_env(tiny)
    agents.reset(seed=5)
    central.reset(seed=5)
    for action in scores(4, 2, 7):
        own, rewards, ended, cut, _ = agents.step({"server_1": action[1], "server_0": action[0]})
        frame, reward, _, truncated, _ = central.step(action)
        assert (own["server_1"] == frame[:, 1]).all()
        assert (agents.state() == frame).all()
        assert set(rewards.values()) == {reward}
        assert (set(ended.values()), set(cut.values())) == ({False}, {truncated})
    assert agents.agents == []


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_batch_equals_gymnasiums_own_vector_of_single_environments(tiny, mode):
    ours = adapters.gymnasium_vector_env(6, tiny, autoreset_mode=mode)
    makers = [lambda: adapters.gymnasium_env(tiny)] * 6
    theirs = gymnasium.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    assert (ours.reset(seed=9)[0] == theirs.reset(seed=9)[0]).all()
    for actions in scores(11, 6, 2, 7):
        (*got, info), (*expected, expected_info) = ours.step(actions), theirs.step(actions)
        for a, b in zip(got, expected, strict=True):
            np.testing.assert_allclose(a, b, rtol=2e-3)
        assert set(info) == set(expected_info)
        for name in {"final_obs", "deployment"} & set(info):
            assert data_equivalence(info[name], expected_info[name])


def test_gymnax_resets_under_scan_and_keeps_the_last_observation(tiny):
    pytest.importorskip("gymnax", reason="gymnax needs a JAX before 0.12")
    (env, params), key = adapters.gymnax_env(tiny), jax.random.key(2)
    first, state = env.reset(key, params)

    def step(state, action):
        observation, state, *rest = env.step(jax.random.key(7), state, action, params)
        return state, (observation, *rest)

    frames, _, terminated, truncated, info = jax.lax.scan(step, state, scores(5, 2, 7))[1]
    assert not terminated.any()
    assert truncated.tolist() == [False, False, False, True, False]
    demand = make_env(tiny).episode_demand(key)
    assert (first == demand[0]).all()
    assert (info["final_observation"][:4] == demand[1:]).all()
    assert (frames[3] != demand[4]).any()
    assert env.observation_space(params).contains(frames[3])


def test_bad_actions_are_named(tiny):
    single, agents = adapters.gymnasium_env(tiny), adapters.pettingzoo_env(tiny)
    single.reset()
    agents.reset()
    with pytest.raises(ValueError, match=r"shape \[2, 7\], got \[7, 2\]"):
        single.step(scores(7, 2))
    with pytest.raises(ValueError, match=r"actions\['server_1'\]\[0\] is nan"):
        agents.step({"server_0": scores(7), "server_1": scores(7) * np.nan})
    with pytest.raises(ValueError, match="each of: server_0, server_1"):
        agents.step({"server_0": scores(7)})


def test_a_missing_library_names_its_extra():
    code = (
        "import sys; sys.modules['gymnax'] = None; import ttosc_jax.adapters as a; a.gymnax_env()"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "pip install '.[gymnax]'" in done.stderr


def test_gymnasium_makes_it_without_a_render_mode(tiny):
    spec = gymnasium.envs.registration.EnvSpec("TTOSC-v0", "ttosc_jax.adapters:gymnasium_env")
    assert gymnasium.make(spec, config=tiny, render_mode=None).reset()[0].shape == (3, 2, 7)
    with pytest.raises(TypeError, match="render_mode must be None"):
        gymnasium.make(spec, render_mode="rgb_array")


@pytest.mark.filterwarnings("ignore")
def test_forked_workers_are_refused_and_do_not_hang(tiny):
    envs = gymnasium.vector.AsyncVectorEnv([lambda: adapters.gymnasium_env(tiny)], context="fork")
    with pytest.raises(ValueError, match="context='spawn'"):
        envs.reset()
    envs.close(terminate=True)


@pytest.mark.slow
def test_rejaxs_ppo_learns(tiny):
    rejax = pytest.importorskip("rejax", reason="It needs rejax: pip install rejax")
    env, params = adapters.gymnax_env(tiny, done=True)
    sizes = {"total_timesteps": 8192, "eval_freq": 2048, "num_envs": 8, "num_steps": 16}
    scaled = {"normalize_observations": True, "normalize_rewards": True}
    ppo = rejax.PPO.create(
        env=env,
        env_params=params,
        gamma=0.0,
        learning_rate=3e-3,
        num_minibatches=2,
        **sizes,
        **scaled,
    )
    returns = jax.jit(ppo.train)(jax.random.PRNGKey(0))[1][1].mean(-1)
    assert returns[-1] > 1.02 * returns[0]
