import jax
import numpy as np
import pytest
from reference import by_daqp, optimal_delay, slot_delay

from ttosc_jax import Config, make_env
from ttosc_jax.core.system import System


def test_episodes_equal_the_numpy_model(tiny):
    env = make_env(tiny.replace(users=(0, 3), cpu_ghz=(2, 9, 30), scenario_seed=2))
    deployments = np.random.default_rng(0).random((6, 5, 2, 7)) < 0.4
    keys = jax.random.split(jax.random.key(0), 6)

    def episode(key, plans):
        return jax.lax.scan(env.step, env.reset(key)[0], plans)[1]

    steps = jax.device_get(jax.jit(jax.vmap(episode))(keys, deployments))
    assert steps.truncated.tolist() == [[False] * 4 + [True]] * 6
    # No policy changes the demand.
    np.testing.assert_array_equal(steps.observation, jax.vmap(env.episode_demand)(keys))
    for index in np.ndindex(6, 5):
        plan, slots = deployments[index], [n for n in steps.observation[index] if n.any()]
        best = [optimal_delay(env.network, plan, n, by_daqp) for n in slots]
        cloud = [optimal_delay(env.network, plan & False, n) for n in slots]
        assert steps.delay_s[index] == pytest.approx(np.mean(best or [0]), rel=1e-3)
        assert steps.reward[index] == pytest.approx(sum(cloud) - sum(best), abs=1e-3 * sum(best))


def test_the_equations_hold_for_any_routing(tiny):
    network, rng = make_env(tiny).network, np.random.default_rng(1)
    deployment, demand = rng.random((2, 7)) < 0.6, rng.poisson(4, (2, 7))
    routing = rng.random((7, 2, 3)) * np.c_[deployment.T, np.ones(7)][:, None]
    routing /= routing.sum(-1, keepdims=True)
    expected = slot_delay(network, deployment, demand, routing)
    assert System(network).slot_delay_s(deployment, demand, routing) == pytest.approx(
        expected, rel=1e-5
    )


@pytest.mark.parametrize("services", [20, 45])
def test_each_user_makes_one_request_by_zipf(services):
    env = make_env(Config().replace(num_services=services, persistence=1, frames_per_episode=4))
    keys = jax.random.split(jax.random.key(0), 100)
    demand = np.asarray(jax.jit(jax.vmap(env.episode_demand))(keys))
    users = demand.sum(-1)
    assert (users == users[:, :1, :1]).all()
    assert (users.min(), users.max()) == (10, 50)
    shares = -np.sort(-demand.sum((0, 1, 2))) / users.sum((0, 1, 2))[:, None]
    zipf = np.arange(1, services + 1) ** -1.2
    np.testing.assert_allclose(shares, np.tile(zipf / zipf.sum(), (5, 1)), atol=0.005)


def test_scores_have_the_stated_variance_and_drift():
    demand = make_env(Config().replace(persistence=0)).demand

    def two_frames(key):
        state = demand.start(key)
        return demand.scores(state.drift), demand.scores(demand.next_frame(state)[0].drift)

    now, then = map(
        np.array, jax.jit(jax.vmap(two_frames))(jax.random.split(jax.random.key(0), 500))
    )
    assert then.var() == pytest.approx(1, abs=0.04)
    assert (now[:, 0] * now[:, 1]).mean() == pytest.approx(0.5, abs=0.04)
    assert np.corrcoef(now.ravel(), then.ravel())[0, 1] == pytest.approx(0.9, abs=0.01)


def test_the_network_follows_the_scenario_seed_alone():
    five = make_env(Config()).network
    nine = make_env(Config(seed=3).replace(num_cells=9)).network
    np.testing.assert_array_equal(five.link_mbps, nine.link_mbps[:5, :5])
    np.testing.assert_array_equal(five.task_mbit, nine.task_mbit)
    assert (five.task_mbit != make_env(Config().replace(scenario_seed=1)).network.task_mbit).any()
