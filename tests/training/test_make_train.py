"""Training as a pure function."""

import jax
import numpy as np
import pytest
from conftest import delays
from jax.sharding import Mesh, PartitionSpec

import ttosc_jax as tt

RATES = np.float32([0.004, 0.02])
# Only one of the seven services gains from a server, so there is much to learn.
NETWORK = tt.Network(
    [1] * 7, [0, 0, 0, 40, 0, 0, 0], [1] * 7, [1, 1], [500, 500], np.full((2, 2), 1e4), [5, 5], 10
)


@pytest.fixture(scope="module")
def config(tiny):
    return tiny.replace(
        episodes=40, anneal_episodes=30, zipf_exponent=0, checkpoint_every=40, temperature=0.25
    )


@pytest.fixture(scope="module")
def train(config):
    return tt.make_train(config, network=NETWORK)


@pytest.fixture(scope="module")
def alone(train):
    return jax.jit(lambda key, rate: train(key, learning_rate=rate))


def test_a_grid_is_one_nested_map_whose_curves_fall_and_equal_each_run_alone(train, alone):
    keys = jax.random.split(jax.random.key(0), 3)
    each_rate = jax.vmap(lambda key, rate: train(key, learning_rate=rate), (None, 0))
    traced = jax.jit(jax.vmap(each_rate, (0, None))).trace(keys, RATES)
    assert "callback" not in str(traced.jaxpr)
    curves = np.asarray(traced.lower().compile()(keys, RATES).metrics["delay_s"])
    assert curves.shape == (3, 2, 40)
    assert (curves[..., -10:].mean(-1) < 0.6 * curves[..., :3].mean(-1)).all()
    for seed, rate in np.ndindex(3, 2):
        found = alone(keys[seed], RATES[rate]).metrics["delay_s"]
        np.testing.assert_allclose(curves[seed, rate], found, rtol=2e-3)


def test_run_training_has_the_same_curve_and_the_same_policy(config, alone, tmp_path):
    run = tt.run_training(
        config.replace(seed=5, compare=False), tmp_path, network=NETWORK, quiet=True
    )
    result = alone(jax.random.key(5), RATES[0])
    assert run.metrics.keys() - result.metrics.keys() == {"seconds", "validation_delay_s"}
    for name in result.metrics.keys() - {"max_gap_s"}:
        np.testing.assert_allclose(
            result.metrics[name], run.metrics[name], 2e-3, 1e-6, err_msg=name
        )
    frames = np.random.default_rng(0).poisson(4, (9, 3, 2, 7))
    policy = tt.make_policy(config, NETWORK, weights=result.weights)
    np.testing.assert_array_equal(policy.deploy(frames), run.policy().deploy(frames))
    with pytest.raises(ValueError, match=r"should be \[2, .*pick one run's"):
        tt.make_policy(config, NETWORK, weights=jax.tree.map(lambda x: x[None], result.weights))
    with pytest.raises(ValueError, match="diverged"):
        tt.make_policy(config, NETWORK, weights=jax.tree.map(lambda x: x * np.nan, result.weights))


def test_each_device_trains_its_own_seed_under_shard_map(train, alone):
    keys, split = jax.random.split(jax.random.key(1)), PartitionSpec("envs")
    specs = {"mesh": Mesh(jax.devices(), ("envs",)), "in_specs": split, "out_specs": split}

    def curve(key):
        return train(key[0]).metrics["delay_s"][None]

    with pytest.raises(ValueError, match="check_vma=False"):
        jax.jit(jax.shard_map(curve, **specs))(keys)
    each = jax.shard_map(curve, check_vma=False, **specs)
    expected = [alone(key, RATES[0]).metrics["delay_s"] for key in keys]
    np.testing.assert_allclose(jax.jit(each)(keys), expected, rtol=2e-3)


def test_a_traced_discount_brings_the_target_network(config):
    train = tt.make_train(config.replace(discount=0))

    def operations(**settings):
        return str(jax.make_jaxpr(lambda: train(jax.random.PRNGKey(0), **settings))()).count(
            "dot_g"
        )

    assert operations(discount=0.5) > operations()
    with jax.enable_x64(True):
        assert operations(discount=0.5) > 0


@pytest.mark.parametrize(
    ("key", "settings", "message"),
    [
        (0, {}, "key must be a key"),
        (None, {"learning_rat": 0.1}, "Did you mean 'learning_rate'"),
        (None, {"hidden_units": 4}, "traced setting"),
        (None, {"learning_rate": RATES}, "use jax.vmap"),
        (None, {"discount": 2}, "discount"),
    ],
)
def test_bad_arguments_are_named(train, key, settings, message):
    with pytest.raises(ValueError, match=message):
        train(jax.random.key(0) if key is None else key, **settings)


def test_the_default_job_at_a_small_size_beats_popularity(tmp_path):
    sizes = {"num_cells": 3, "num_services": 10, "hidden_units": 8, "slots_per_frame": 2}
    config = tt.Config(num_envs=32).replace(**sizes, compare=False)
    found = delays(tt.run_training(config, tmp_path, quiet=True).results)
    assert found["ttosc"] < 0.9 * found["popularity"]
