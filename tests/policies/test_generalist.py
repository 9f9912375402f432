import dataclasses

import jax
import numpy as np
import pytest
from conftest import ROOT, delays
from hypothesis import given
from hypothesis import strategies as st
from reference import brute_force_delay, frame_delay, random_network

import ttosc_jax as tt
from ttosc_jax.config.registry import GENERALISTS
from ttosc_jax.policies import weights
from ttosc_jax.policies.generalist import model

CELLS, SERVICES = 3, 5


@jax.jit(static_argnames="name")
def scores(network, frames, held, name):
    own_cell = name == "generalist_own_cell"
    memory = model.no_memory(held.shape, own_cell)
    memory = jax.lax.scan(lambda m, f: (model.after(m, f, own_cell), None), memory, frames)[0]
    return model.scores(weights.shipped(name), network, memory, held, own_cell)


def case(seed):
    rng = np.random.default_rng(seed)
    network = dataclasses.replace(
        random_network(rng, CELLS, SERVICES, slow=seed % 2),
        latency_ms=rng.uniform(0, 300, (CELLS, CELLS)) * (1 - np.eye(CELLS)),
        cloud_latency_ms=rng.uniform(0, 300, CELLS),
    )
    frames = rng.poisson(rng.exponential(4, (CELLS, SERVICES)), (2, 4, CELLS, SERVICES))
    return network, frames.astype(np.float32), rng.random((CELLS, SERVICES)) < 0.4


@pytest.mark.parametrize("name", GENERALISTS)
@given(st.integers(0, 999), st.permutations(range(CELLS)), st.permutations(range(SERVICES)))
def test_permuting_cells_or_services_permutes_the_scores(name, seed, cells, services):
    network, frames, held = case(seed)
    by_service = ("service_gb", "task_mbit", "task_gcycles")
    by_cell = ("storage_gb", "cpu_ghz", "cloud_mbps", "cloud_latency_ms")
    permuted = dataclasses.replace(
        network,
        **{x: getattr(network, x)[services] for x in by_service},
        **{x: getattr(network, x)[cells] for x in by_cell},
        **{x: getattr(network, x)[cells][:, cells] for x in ("link_mbps", "latency_ms")},
    )
    found = scores(permuted, frames[:, :, cells][..., services], held[cells][:, services], name)
    expected = np.asarray(scores(network, frames, held, name))
    assert expected.std() > 0.1
    np.testing.assert_allclose(found, expected[cells][:, services], rtol=0.01, atol=0.02)


def test_only_the_own_cell_variant_is_blind_to_other_cells():
    network, frames, held = case(1)
    others, elsewhere = frames.copy(), held.copy()
    others[:, :, 1:], elsewhere[1:] = 3 * frames[:, :, 1:, ::-1], ~held[1:]
    for name in GENERALISTS:
        first, second = (
            scores(network, *x, name)[0] for x in ((frames, held), (others, elsewhere))
        )
        assert np.allclose(first, second) == (name == "generalist_own_cell")


@pytest.mark.parametrize("changed", [{"link_mbps": 0.1}, {"latency_ms": 5}])
def test_it_sees_links_and_latencies(changed):
    network, frames, held = case(2)
    other = dataclasses.replace(network, **{n: x * getattr(network, n) for n, x in changed.items()})
    first, second = (scores(x, frames, held, "generalist") for x in (network, other))
    assert abs(first - second).max() > 0.1


def test_it_comes_near_the_best_of_all_deployments():
    ratios = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        network = random_network(rng, 3, 4, slow=seed % 2)
        frames = rng.poisson(rng.exponential(6, (3, 4)), (12, 2, 3, 4))
        policy = tt.make_policy("generalist", network, frames[:-2])
        deployment = policy.step(policy.init(), frames[-2])[1]
        assert (deployment @ network.service_gb <= network.storage_gb + 1e-6).all()
        best_s = brute_force_delay(network, frames[-1])
        ratios.append(frame_delay(network, deployment, frames[-1]) / best_s)
    assert np.mean(ratios) < 1.08


def test_each_service_is_deployed_within_two_frames_of_its_surge():
    env = tt.make_env(tt.Config())
    frames = np.asarray(env.episode_demand(jax.random.key(7)))
    policy = tt.make_policy("generalist", env.network, frames[:-2])
    before, usual = policy.step(policy.init(), frames[-3])
    assert not usual.any(0).all()
    # Four tasks in five turn to the service.
    moved = np.random.default_rng(0).binomial(frames[-2:].astype(int), 0.8)
    for service in range(20):
        arrived = moved.sum(-1, keepdims=True) * (np.arange(20) == service)
        state, surge = before, frames[-2:] - moved + arrived
        for frame in surge:
            state, deployment = policy.step(state, frame)
        assert deployment[:, service].any(), service


@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"delay_model": "queue"}, "delay_model"),
        ({"link_split": "best"}, "link_split"),
        ({"energy_weight": 1, "busy_w": 100}, "energy_weight"),
    ],
)
def test_it_refuses_by_name_what_it_has_not_learned(tiny, tmp_path, settings, named):
    config = tiny.replace(**settings)
    with pytest.raises(ValueError, match=f"generalist cannot honour .*{named}"):
        tt.evaluate_policies(config, baselines=["generalist"], quiet=True)
    with pytest.raises(ValueError, match=f"generalist cannot honour .*{named}"):
        tt.run_training(config.replace(algorithm="generalist"), tmp_path / "run", quiet=True)
    assert not (tmp_path / "run").exists()


def test_it_refuses_rules():
    network = case(0)[0]
    with pytest.raises(ValueError, match="min_replicas"):
        tt.make_policy("generalist", network, rules=tt.Rules(min_replicas=[1] * SERVICES))


def test_fine_tuning_starts_from_the_shipped_weights_and_suits_other_sizes(tiny, tmp_path):
    config = tiny.replace(algorithm="generalist", learning_rate=1e-5, eval_networks=["3x5"])
    run = tt.run_training(config.replace(baselines=["generalist_own_cell"]), tmp_path, quiet=True)
    tuning = run.results["fine_tuning"]
    assert tuning["tuned_s"] == pytest.approx(tuning["shipped_s"], rel=0.02)
    assert delays(run.results)["generalist"] < delays(run.results)["popularity"]
    (other,) = run.results["other_networks"]
    assert (other["cells"], other["services"], other["scenario_seed"]) == (3, 5, 1)
    assert other["delay_s"]["generalist"] < other["delay_s"]["popularity"]
    assert "3 x 5, seed 1" in tt.results_table(run.results)
    network, frames, _ = case(3)
    assert tt.make_policy(tmp_path, network, frames).deploy(frames[-1]).any()


def test_the_documented_config_learns_from_random_weights():
    config = tt.load_config(ROOT / "configs" / "generalist.toml")
    small = config.replace(num_cells=3, num_services=6, num_envs=8, episodes=40, anneal_episodes=40)
    loss = tt.make_train(small)(jax.random.key(0)).metrics["loss"]
    assert loss[-10:].mean() < 0.5 * loss[:3].mean()


def test_the_shipped_weights_are_small_and_whole():
    like = model.untrained(jax.random.key(0))
    for name in GENERALISTS:
        path = weights.file_of(ROOT / "ttosc_jax/policies/shipped", name)
        assert path.stat().st_size < 2e6
        assert jax.tree.structure(weights.read_weights(path, like)) == jax.tree.structure(like)
