"""Training in which each environment has a network of its own."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import trained

import ttosc_jax as tt
from ttosc_jax.core.loop import variants_of
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.support.user_objects import UserParts

ROOMS_GB = np.array([0.2, 0.5, 0.9])


def by_storage(key):
    """Every service takes 0.1 GB, so what a server can hold tells its network."""
    room_gb = jax.random.choice(key, ROOMS_GB, (2,))
    links = 500 * (1 - jnp.eye(2))
    return tt.Network([0.1] * 7, [8] * 7, [1] * 7, room_gb, [50, 50], links, [5, 5], 10)


class Filling(tt.Learner):
    def explore(self, job, scores, keys):
        return 1 + 0 * scores

    def learn(self, job, state, played):
        storage_gb = jnp.broadcast_to(job.network.storage_gb, played.deployment.shape[:2])
        fits = jnp.minimum(storage_gb / 0.1, 7)
        return state, {
            "off": abs(played.deployment.sum(-1) - fits).max(),
            "spread": storage_gb.std(0).mean(),
            "first": storage_gb @ jnp.array([1, 10]) @ jnp.arange(1, len(fits) + 1),
        }


def test_each_environment_deploys_on_its_own_network_which_changes_each_episode(tiny):
    train = tt.make_train(tiny, learner=Filling(), networks=by_storage)
    metrics = train(jax.random.key(0)).metrics
    assert metrics["off"].max() < 1e-3 and metrics["spread"].min() > 0.1
    assert len(set(metrics["first"].tolist())) == tiny.episodes


def test_one_network_given_many_times_trains_as_that_network_alone(tiny):
    network, config = by_storage(jax.random.key(3)), tiny.replace(episodes=1)

    def steady(key, frames):
        return jax.random.poisson(key, 3, (frames, 3, 2, 7))

    plain, varied = (
        trainer.play(trainer.to_devices(trainer.initial_state()))[1]
        for networks in (None, lambda key: network)
        for user in [UserParts.of(demand=steady, learner=Filling(), networks=networks)]
        for trainer in [trainer_of(build_world(config, network, user=user))]
    )
    assert varied.delay_s == pytest.approx(plain.delay_s, rel=2e-3)


def test_drawn_networks_keep_to_the_configs_ranges(tiny):
    env = build_world(tiny.replace(draw_networks=True, cpu_ghz=(20, 70))).env
    changes = jax.jit(variants_of)(env, jax.random.split(jax.random.key(0), 50)).changes
    network, links = changes["network"], changes["network"].link_mbps[:, 0, 1]
    assert set(network.cpu_ghz.ravel().tolist()) == {20, 70}
    assert set(network.task_mbit.ravel().tolist()) == {8, 16, 24, 32, 40}
    assert 500 <= links.min() < 600 and 900 < links.max() <= 1000
    assert len(np.unique(changes["demand"].lasting, axis=0)) == 50


@pytest.mark.parametrize(
    "name", ["ttosc_printed", "marginal", "ddpg", "ippo", "mappo", "vdn", "qmix"]
)
def test_every_learner_has_a_step_over_networks(tiny, name):
    trainer = trainer_of(build_world(tiny.replace(algorithm=name, draw_networks=True, num_envs=8)))
    state = trainer.to_devices(trainer.initial_state())
    after = trainer.step.eval_shape(*trainer.constants, state)[0]
    assert jax.tree.map(np.shape, after) == jax.tree.map(np.shape, state)


def test_ttosc_learns_over_networks_and_is_scored_on_unseen_ones(tiny, tmp_path):
    config = tiny.replace(draw_networks=True, eval_networks=["2x7"], compare=False)
    run = tt.run_training(config, tmp_path, quiet=True)
    assert (run.metrics["loss"][1:] > 0).all()
    assert run.results["network"]["unseen_by"] == ["ttosc"]
    assert [x["scenario_seed"] for x in run.results["other_networks"]] == [1]
    assert "ttosc trained over many networks, and never on this one" in tt.results_table(
        run.results
    )


def test_agents_of_one_size_are_refused_another_before_they_train(tiny, tmp_path):
    with pytest.raises(ValueError, match="cannot play the 4x9 of eval_networks"):
        tt.run_training(tiny.replace(eval_networks=["4x9"]), tmp_path / "run", quiet=True)
    assert not (tmp_path / "run").exists()


def negative(key):
    return dataclasses.replace(by_storage(key), cpu_ghz=jax.random.normal(key, (2,)))


@pytest.mark.parametrize(
    ("networks", "message"),
    [
        (lambda key: 3, "from a key to a Network"),
        (lambda key: by_storage(key) if jax.random.bernoulli(key) else None, "under jit and vmap"),
        (negative, "cpu_ghz"),
    ],
)
def test_a_bad_function_of_networks_is_named(tiny, networks, message):
    with pytest.raises(ValueError, match=message):
        tt.make_train(tiny, networks=networks)


def test_a_batch_has_to_name_its_environments(tiny):
    class Careless(tt.Learner):
        def learn(self, job, state, played):
            return state, job.choose(played.scores[:3]).mean()

    with pytest.raises(ValueError, match=r"job.at\(batch.envs\)"):
        trained(tiny, user=UserParts.of(learner=Careless(), networks=by_storage))
