import functools
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import trained
from jax.sharding import AxisType, PartitionSpec
from reference import frame_delay

from ttosc_jax import Network, run_training, schedule
from ttosc_jax.core import loop, replay, ttosc
from ttosc_jax.core.state import AXIS
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.training import trainer as module
from ttosc_jax.training.agents import AgentTraining
from ttosc_jax.training.trainer import group_of


def twin_servers(task_mbit):
    """Two equal servers with room for one of seven services, and a fast link between them."""
    links = np.full((2, 2), 1e4)
    return Network([1] * 7, task_mbit, [1] * 7, [1, 1], [500, 500], links, [5, 5], 10)


def test_replay_holds_the_newest_transitions_and_none_across_episodes():
    frames, depth, played = 4, 7, 23
    shape = (replay.ring_rows(depth, frames), 3, 2)
    ring = replay.Replay(*(jnp.zeros((*shape, *tail)) for tail in [(1, 1), (1,), (1,)]))
    for frame in range(played):
        label = frame + 100 * np.arange(3)[:, None, None] + np.zeros((3, 2, 1))
        ring = replay.store(ring, frame, label[:, :, None], label, label)
    draws = np.random.default_rng(0).random((2, 2, 300))
    batch = jax.tree.map(np.ravel, replay.by_agent(ring, played, frames, depth, draws))
    newest = [frame for frame in range(played) if frame % frames][-depth:]
    assert set(batch.feedback) == {frame + 100 * env for frame in newest for env in range(3)}
    assert (batch.observation + 1 == batch.feedback).all()
    assert (batch.next_observation == batch.feedback).all()
    assert (batch.deployment == batch.feedback).all()


@pytest.mark.parametrize("group", [2, 8])  # within a device, and across both
def test_a_sample_brings_the_transitions_of_its_whole_group(group):
    frames, envs = 4, 8
    label = np.arange(5.0)[:, None, None, None] + 100 * np.arange(envs)[:, None, None]
    ring = replay.Replay(label[..., None], label, label)
    draws = np.random.default_rng(0).random((2, 1, 12))
    mesh, split = jax.make_mesh((2,), (AXIS,), (AxisType.Auto,)), PartitionSpec(None, AXIS)

    def sampled(ring, draws):
        batch = replay.by_agent(ring, 4, frames, 3, draws, group)
        return batch.next_observation[:, 0, :, 0], batch.feedback[..., 0]

    specs = {"in_specs": (split, PartitionSpec(None, None, AXIS)), "out_specs": split}
    seen, feedback = jax.jit(jax.shard_map(sampled, mesh=mesh, check_vma=False, **specs))(
        ring, draws
    )
    for own, members in zip(np.asarray(seen)[0], np.asarray(feedback)[0], strict=True):
        first = own // 100 // group * group
        assert members.tolist() == [own % 100 + 100 * (first + i) for i in range(group)]


@pytest.mark.parametrize("group", [1, 2])
@pytest.mark.parametrize("double_q", [False, True])
def test_the_error_is_that_of_double_dqn(double_q, group):
    """For one agent, whose network scales what it sees, and which deploys its best service."""
    rng = np.random.default_rng(0)
    (online, target), (seen, then) = rng.normal(size=(2, 4)), rng.normal(size=(2, 9, 4))
    held, reward = rng.random((9, 4)) < 0.5, rng.normal(size=9)
    job = SimpleNamespace(
        sizes=SimpleNamespace(bootstraps=True, double_q=double_q, group=group),
        agents=SimpleNamespace(
            by_agent=lambda weights, rows: weights * rows[:, 0],
            in_groups=lambda weights, observation: weights * observation[:, :, 0],
        ),
        choose=lambda values: values == values.max(-1, keepdims=True),
        mean=lambda x: x,
        discount=0.5,
        at=lambda envs: job,
    )
    best = ((online if double_q else target) * then).argmax(1)
    future = (target * then)[range(9), best]
    error = (online * seen * held).sum(1) - reward - 0.5 * future

    def found(errors, *shapes):
        parts = zip((seen, held, reward, then), (*shapes, shapes[0]), strict=True)
        return errors(
            job,
            online,
            target,
            replay.Batch(*(jnp.asarray(x).reshape(shape) for x, shape in parts), None),
        ).ravel()

    by_agent = found(ttosc.agent_errors, (1, 1, 9, 4), (1, 9, 1, 4), (1, 9, 1, 1))
    np.testing.assert_allclose(by_agent, error + 0.5 * future.mean() * (group > 1), atol=1e-5)
    in_groups = found(ttosc.group_errors, (3, 3, 1, 1, 4), (3, 3, 1, 4), (3, 3, 1, 1))
    np.testing.assert_allclose(in_groups, error, atol=1e-5)


PROBE = {"zipf_exponent": 0, "episodes": 300, "anneal_episodes": 250, "learning_rate": 0.01}


def test_the_printed_learner_learns_the_discounted_value_of_a_known_best_plan(tiny):
    config = tiny.replace(**PROBE, algorithm="ttosc_printed", users=(30, 30))
    network = twin_servers([0, 0, 0, 40, 0, 0, 0])
    trainer, state = trained(config, network)
    frames, policy = build_world(config, network).episodes().demand[:, 0], trainer.policy(state)
    assert policy.deploy(frames)[..., 3].any(1).all()
    # A seventh of the tasks save 8 s in each of 3 slots, and a discount of 0.5 doubles it.
    values = trainer.algorithm.agents(jax.device_get(state.learning.params), frames)
    assert np.max(values, -1).mean() == pytest.approx(2 * 3 * 8 / 7, rel=0.12)


def test_a_group_shares_demand_and_keeps_each_reward_less_the_others_mean(tiny):
    config = tiny.replace(episodes=1, group_size=4, scale_rewards=False)
    ring = jax.device_get(trained(config)[1].replay)
    demand, held, feedback = (x[:5].reshape(5, 2, 4, *x.shape[2:]) for x in ring)
    assert (demand == demand[:, :, :1]).all()
    assert (demand[:, 0] != demand[:, 1]).any()
    np.testing.assert_allclose(held.sum(2), 0, atol=1e-5)
    np.testing.assert_allclose(feedback.sum(2), 0, atol=1e-4)
    # One member that differs from all three others reads 1, and each of those a third.
    assert set(np.abs(3 * held).round(3).ravel()) == {0, 1, 2, 3}
    assert abs(feedback).max() > 0.1


@pytest.mark.parametrize("heavy", [3, 5])
def test_in_groups_ttosc_learns_what_a_service_adds(tiny, heavy):
    config = tiny.replace(**PROBE, scale_rewards=False, users=(30, 30), discount=0, epsilon_end=0.5)
    network = twin_servers(40 * (np.arange(7) == heavy))
    trainer, state = trained(config, network)
    frames = build_world(config, network).episodes().demand[:, 0]
    assert trainer.policy(state).deploy(frames)[..., heavy].any(1).all()
    # A first replica saves a seventh of the tasks 8 s in each of 3 slots, which is 3.4 s. It adds
    # less as often as the other server has it too. An untrained agent's lead is near 0.
    values = np.asarray(trainer.algorithm.agents(jax.device_get(state.learning.params), frames))
    lead = (values[..., heavy] - np.delete(values, heavy, -1).mean(-1)).mean(0)
    assert 1 < lead.max() < 5


@pytest.mark.parametrize("seed", range(3))
def test_marginal_agents_divide_the_services_and_do_not_chase_each_other(tiny, seed):
    # Both want the service that the other lacks, so best replies at once would swing for ever.
    config = tiny.replace(**PROBE, algorithm="marginal", seed=seed)
    network = twin_servers([0, 40, 0, 0, 0, 40, 0])
    trainer, state = trained(config, network)
    frames, plans = build_world(config, network).episodes().demand[:, 0], []
    for _ in range(10):
        state = trainer.play(state)[0]
        plans.append(trainer.policy(state).deploy(frames))
    assert (np.array(plans) == plans[0][0]).all()
    assert plans[0][0].sum(0).tolist() == [0, 1, 0, 0, 0, 1, 0]
    assert schedule(network, plans[0][0], frames).delay.max() < 0.11


def test_the_default_job_scores_what_the_reference_does(tiny, tmp_path):
    """Its learner, groups, discount and routing, at small sizes. This also runs fully optimised."""
    config = tiny.replace(discount=0, sampled_together=8, batch_size=8, compare=False)
    run = run_training(config, tmp_path / "run", quiet=True)
    assert (run.results["routing"], run.config.algorithm) == ("projected_gradient", "ttosc")
    assert np.isfinite(run.metrics["loss"]).all() and run.metrics["loss"][-1] > 0
    episode, policy = build_world(config).episodes().demand[0], run.policy()
    pairs = zip(np.asarray(policy.deploy(episode[:-1])), episode[1:], strict=True)
    expected_s = np.mean([frame_delay(run.network, *pair) for pair in pairs])
    assert run.results["policies"]["ttosc"]["episode_delay_s"][0] == pytest.approx(
        expected_s, rel=2e-3
    )


def test_schedules_count_episodes_of_each_environment(tiny):
    trainer, state = trained(tiny)
    assert trainer.rates.at(0).epsilon == pytest.approx(0.5)
    assert (
        trainer.rates.at(5).epsilon == trainer.rates.at(99).epsilon == pytest.approx(0.01, rel=1e-5)
    )
    # 8 environments need two transitions each for a batch of 12, which the third frame brings.
    assert state.learning.adam.count == 6 * 5 - 2
    for leaf, copy in zip(*map(jax.tree.leaves, state.learning[:2]), strict=True):
        np.testing.assert_array_equal(leaf, copy)  # 28 is a multiple of the target period


def test_other_rates_seeds_and_speeds_trace_nothing_again(tiny, monkeypatch):
    chex.clear_trace_counter()
    once = chex.assert_max_traces(loop.play_episode, n=1)
    monkeypatch.setattr(AgentTraining, "play_episode", staticmethod(once))
    monkeypatch.setattr(module, "episode_step", functools.cache(module.episode_step.__wrapped__))
    first, _ = trained(tiny)
    again, _ = trained(tiny.replace(seed=1, learning_rate=0.1, discount=0.9, cpu_ghz=20))
    assert again.step is first.step
    assert again.step._cache_size() == 1


def test_groups_divide_the_environments_and_need_noise(tiny):
    assert [group_of(tiny.learner, envs) for envs in (1, 4, 13, 25, 256)] == [1, 4, 1, 5, 8]
    assert group_of(tiny.replace(temperature=0).learner, 256) == 1
