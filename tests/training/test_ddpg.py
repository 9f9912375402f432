import jax
import numpy as np
import pytest
from conftest import trained

from ttosc_jax import Network, load_policy, resume_training, run_training, schedule
from ttosc_jax.core.learner import Job
from ttosc_jax.core.system import System
from ttosc_jax.learners import ddpg
from ttosc_jax.policies import actor
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.scenarios.world import build_world


@pytest.fixture(scope="module")
def config(tiny):
    return tiny.replace(algorithm="ddpg", router_units=24)


def test_the_actor_learns_a_split_that_is_known_in_closed_form(config):
    # Both servers always hold every service, and transfers are free. So the best routing
    # loads them as their CPUs are, 1 to 4, and the slow cloud gets nothing.
    links = np.full((2, 2), 1e6)
    network = Network([0.1] * 7, [40] * 7, [2] * 7, [1, 1], [20, 80], links, [5, 5], 10)
    settings = {"users": (30, 30), "zipf_exponent": 0, "epsilon_start": 1, "epsilon_end": 1}
    longer = config.replace(**settings, episodes=250, anneal_episodes=230, group_size=1)
    trainer, state = trained(longer, network)
    demand, held = build_world(longer, network).episodes().demand[:, 0], np.ones((2, 7), bool)
    routing = np.asarray(trainer.policy(state).route(held, demand))
    shares = np.einsum("ekjmn,ekmj->n", routing, demand) / demand.sum()
    assert shares == pytest.approx([0.2, 0.8, 0], abs=0.06)

    best_s = float(schedule(network, held, demand).delay.mean())
    untrained = trainer.policy(trainer.initial_state()).route(held, demand)
    assert System(network).slot_delay_s(held, demand, routing).mean() < 1.06 * best_s
    assert System(network).slot_delay_s(held, demand, untrained).mean() > 2 * best_s

    # A task saves its whole cloud delay but for `best_s`, and a discount of 0.5 doubles that.
    seen = actor.features(network, held, demand)
    values = ddpg.value(24, jax.device_get(state.router.params.critic), seen, routing)
    assert float(values.mean()) == pytest.approx(2 * (1 - best_s / 8.2), rel=0.1)


@pytest.mark.slow
def test_a_run_resumes_exactly_and_routes_only_where_it_may(config, tmp_path):
    config = config.replace(baselines=["popularity"])
    whole = run_training(config, tmp_path / "whole", quiet=True)
    run_training(config.replace(episodes=2), tmp_path / "parts", quiet=True)
    row = resume_training(tmp_path / "parts", episodes=6, quiet=True).results["policies"]["ddpg"]
    assert row["delay_s"] == whole.results["policies"]["ddpg"]["delay_s"]
    assert row["routing_excess"] > 0
    assert row["max_gap_s"] is None

    rng = np.random.default_rng(0)
    held = rng.random((5, 2, 7)) < 0.4
    routing = np.asarray(load_policy(whole.path).route(held, rng.poisson(2, (5, 2, 7))))
    np.testing.assert_allclose(routing.sum(-1), 1, atol=1e-6)
    assert not (routing[..., :-1] * ~held.swapaxes(1, 2)[:, :, None]).any()


@pytest.mark.parametrize(("set_aside", "share"), [(None, 0.025), (0, 0), (0.2, 0.1)])
def test_a_score_far_below_the_noise_is_still_tried(config, set_aside, share):
    trainer = trainer_of(build_world(config.replace(set_aside=set_aside, epsilon_start=1)))
    job = Job(trainer.sizes, *trainer.constants[:2], trainer.rates.at(0), None)
    keys = jax.random.split(jax.random.key(0), 2000)
    action = trainer.algorithm.learner.explore(job, np.full((2000, 2, 7), -10.0), keys)
    assert (action > 0).mean() == pytest.approx(share, rel=0.15)
