"""Training and scoring on an accelerator's path, against the CPU's."""

import contextlib

import jax
import numpy as np
import pytest
from jax.extend.core import subjaxprs
from reference import random_network, subsets

import ttosc_jax as tt
from ttosc_jax.config.registry import ALGORITHMS
from ttosc_jax.core.device import chosen_path, on_host
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.runs import checkpoints, memory
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.scenarios.world import build_world

pytestmark = pytest.mark.on_gpu


@pytest.fixture(scope="module")
def config(tiny):
    return tiny.replace(compare=False, checkpoint_every=3)


@pytest.fixture(scope="module", autouse=True)
def on_the_kernels_path():
    with chosen_path("kernel"), pytest.MonkeyPatch.context() as patch:
        # A CPU would take long over the padding of an accelerator's piece.
        patch.setattr("ttosc_jax.routing.batches.ACCELERATOR_PIECE", 256)
        yield


@contextlib.contextmanager
def as_a_cpu():
    with on_host(), chosen_path("cpu"):
        yield


@pytest.fixture(scope="module")
def unbroken(config, tmp_path_factory):
    # Training amplifies rounding, so a GPU is compared at the CPU's precision.
    with jax.default_matmul_precision("highest"):
        return tt.run_training(config, tmp_path_factory.mktemp("run"), quiet=True)


@pytest.mark.parametrize("services", [9, 40])
def test_the_knapsack_and_filling_choose_as_on_a_cpu(services):
    rng = np.random.default_rng(services)
    network = random_network(rng, 3, services, storage_gb=0.9)
    knapsack, values = Knapsack.of(network), rng.integers(-3, 9, (50, 3, services)) / 8
    choose = jax.jit(lambda x: (knapsack.best(x), knapsack.storage.fill(x)))
    best, filled = choose(values)
    with as_a_cpu():
        np.testing.assert_array_equal((best, filled), choose(values))
    if services < 10:
        sets = subsets(services)
        most = (values @ sets[sets @ network.service_gb < 0.91].T).max(-1)
        np.testing.assert_array_equal((values * best).sum(-1), most)


def test_the_learning_curve_is_the_cpus(config, unbroken):
    with as_a_cpu():
        trainer = trainer_of(build_world(config))
        state = trainer.to_devices(trainer.initial_state())
        seen = [metrics for _, metrics in trainer.episodes(state, config.episodes)]
    curve = unbroken.metrics
    assert curve["updates"].tolist() == [x.updates for x in seen]
    assert not curve["capped_slots"].any()
    np.testing.assert_allclose(curve["delay_s"], [x.delay_s for x in seen], rtol=0.01)
    np.testing.assert_allclose(curve["loss"], [x.loss for x in seen], rtol=0.1)


def test_a_run_that_stops_while_the_device_is_ahead_resumes_exactly(
    config, unbroken, tmp_path, capsys
):
    def stop(episode, metrics):
        assert episode < 2

    with jax.default_matmul_precision("highest"):
        with pytest.raises(AssertionError):
            tt.run_training(config, tmp_path, callbacks=[stop])
        assert capsys.readouterr().out.startswith("Routing takes the kernel path")
        assert checkpoints.load(tmp_path, pytest.fail)["episode"] == 2
        resumed = tt.resume_training(tmp_path, quiet=True)
    ours, theirs = (checkpoints.load(x.path, pytest.fail) for x in (resumed, unbroken))
    for name in theirs.keys() - {"metrics.seconds"}:
        np.testing.assert_array_equal(ours[name], theirs[name], name)


def test_a_checkpoint_that_fails_in_the_background_stops_the_run(config, tmp_path, monkeypatch):
    def full(*_):
        raise OSError("No space left")

    monkeypatch.setattr(checkpoints, "save", full)
    with jax.default_matmul_precision("highest"), pytest.raises(OSError, match="No space left"):
        tt.run_training(config, tmp_path, quiet=True)
    assert not (tmp_path / "results.json").exists()


def test_the_next_episode_starts_before_this_one_is_reported(config):
    trainer, calls = trainer_of(build_world(config)), []
    step, trainer.step = trainer.step, lambda *given: calls.append(None) or step(*given)
    with jax.default_matmul_precision("highest"):
        played = trainer.episodes(trainer.to_devices(trainer.initial_state()), 3)
        seen = [(int(state.episode), len(calls)) for state, *_ in played]
    assert seen == [(1, 2), (2, 3), (3, 3)]


def test_the_search_and_the_bound_end_as_on_a_cpu(config):
    network = tt.make_env(config).network
    frames = build_world(config).episodes().demand[:, 1]
    found = [tt.plan_deployment(network, frames, rounds=40), tt.lower_bound(network, frames)]
    with as_a_cpu():
        np.testing.assert_array_equal(build_world(config).episodes().demand[:, 1], frames)
        expected = [tt.plan_deployment(network, frames, rounds=40), tt.lower_bound(network, frames)]
        ours, theirs = (
            tt.schedule(network, x[0][:, None], frames).delay for x in (found, expected)
        )
    assert float(ours.mean()) == pytest.approx(float(theirs.mean()), rel=2e-3)
    np.testing.assert_allclose(found[1], expected[1], rtol=5e-3)


def waits(jaxpr):
    """Loops of unknown length and branches, but for the kernel and the choice of its platform."""
    count = 0
    for step in jaxpr.eqns:
        if not step.params.get("branches_platforms"):
            inner = subjaxprs(jaxpr.replace(eqns=[step]))
            count += (step.primitive.name in ("while", "cond")) + sum(map(waits, inner))
    return count


def traced_step(config):
    trainer = trainer_of(build_world(config))
    state = trainer.to_devices(trainer.initial_state())
    return trainer.step.trace(*trainer.constants, state)


@pytest.mark.parametrize(
    "settings",
    [{"algorithm": name} for name in ALGORITHMS]
    + [{"group_size": 1, "selection": "greedy", "pull_mbps": 100, "cpu_split": "best"}],
    ids=lambda settings: settings.get("algorithm", "dynamics"),
)
def test_no_learner_waits_for_the_host(config, settings):
    assert waits(traced_step(config.replace(**settings)).jaxpr.jaxpr) == 0


def test_the_step_lowers_for_a_tpu(config):
    with chosen_path("xla"):
        traced = traced_step(config)
        program = traced.lower(lowering_platforms=("tpu",)).as_text()
    assert waits(traced.jaxpr.jaxpr) == 1  # until all problems are certified
    for unwanted in ("callback", "outfeed", "stablehlo.send", "optimization_barrier", "mosaic"):
        assert unwanted not in program


def test_a_run_that_does_not_fit_the_card_is_refused_with_advice(config, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_card_bytes", lambda devices: 2e9)
    memory.check_memory(build_world(config.replace(num_envs=2**14)))
    with pytest.raises(ValueError, match=r"but 2.0 GB are available on .* Lower --num-envs\."):
        tt.run_training(config.replace(num_envs=2**22), tmp_path / "run")
    assert not [*tmp_path.iterdir()]
