"""The learners that train in groups, with downloads."""

import jax
import numpy as np
import probes
import pytest
from conftest import trained
from scipy.stats import logistic

from ttosc_jax.learners import ippo, qmix
from ttosc_jax.runs.assembly import trial_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.support.user_objects import UserParts
from ttosc_jax.training import trainer

# One object, so that both probes share a compiled step.
OWN = UserParts.of(demand=probes.demand)
PROBE = probes.SETTINGS | {"num_envs": 32, "episodes": 150, "anneal_episodes": 140}
PROBE |= {"learning_rate": 0.02, "discount": 0.8, "replay_size": 1600, "eval_episodes": 24}
PROBE |= {"entropy_bonus": 0.05}


@pytest.mark.parametrize("algorithm", ["ttosc", "ippo", "mappo", "vdn", "qmix"])
def test_it_fetches_ahead_looks_at_its_cell_and_divides_the_work(algorithm, tiny):
    config = tiny.replace(**PROBE, algorithm=algorithm)
    config = config.replace(temperature=0.25 if "ppo" in algorithm else 0.5)

    def played(network):
        learner, state = trained(config, network, OWN)
        trial = trial_of(build_world(config, network, user=OWN))
        return trial.play(algorithm, learner.policy(state)).deployments, trial.demand

    held, demand = played(probes.APART)
    # From frame 1 on. HEAVY is asked for in frames 5 and 11, and takes time to arrive.
    assert held[:, [3, 4, 9, 10], 0, probes.HEAVY].all()
    assert held[:, [0, 1, 2, 6, 7, 8], 0, probes.LIGHT].all()
    asked = demand[:, 1:, 0, 1][..., probes.SEEN] > 0
    assert asked.any((0, 1)).all()
    np.testing.assert_array_equal(held[:, :-1, 1][..., probes.SEEN], asked[:, :-1])

    held = played(probes.LINKED)[0]
    assert (held[..., probes.SHARED].sum(2) == 1).all(-1).mean() > 0.8  # by chance, 0.04


@pytest.mark.parametrize("algorithm", ["mappo", pytest.param("qmix", marks=pytest.mark.slow)])
def test_one_device_learns_as_two_that_share_a_group(algorithm, tiny, monkeypatch):
    config = tiny.replace(algorithm=algorithm, episodes=1)
    two = trained(config)[1]
    monkeypatch.setattr(trainer, "choose_devices", lambda *_: jax.devices()[:1])
    one = trained(config)[1]
    assert one.learning.adam.count > 0
    for ours, theirs in zip(*(jax.tree.leaves(x.learning.adam) for x in (one, two)), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=0.02, atol=1e-4)


def test_advantages_are_the_weighted_sums_of_later_errors():
    rng = np.random.default_rng(0)
    reward, values = rng.normal(size=(5, 3)), rng.normal(size=(6, 3, 2))
    errors = reward[..., None] + 0.9 * values[1:] - values[:-1]
    sums = [sum((0.9 * 0.6) ** k * x for k, x in enumerate(errors[t:])) for t in range(5)]
    np.testing.assert_allclose(ippo.advantages(reward, values, 0.9, 0.6), sums, atol=1e-5)


def test_the_likelihood_counts_all_unwanted_values_as_one():
    scores, action = np.random.default_rng(0).normal(size=(2, 4, 9))
    noise = logistic(scores, 0.3)
    each = np.where(action > 0, noise.logpdf(action) + np.log(0.3), noise.logcdf(0))
    np.testing.assert_allclose(ippo.log_likelihood(scores, action, 0.3), each.sum(1), rtol=1e-5)


def test_the_mixer_rises_with_each_agent_whatever_its_weights():
    rng, mixer = np.random.default_rng(0), qmix.Mixer()
    each, features = rng.normal(size=(50, 3)), rng.normal(size=(50, 4))
    shapes = jax.eval_shape(mixer.init, jax.random.key(0), each, features)
    weights = jax.tree.map(lambda x: 9 * rng.normal(size=x.shape), shapes)
    slopes = jax.jit(jax.grad(lambda x: mixer.apply(weights, x, features).sum()))(each)
    assert slopes.min() >= 0 < slopes.max()
