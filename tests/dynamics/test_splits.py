import shutil

import jax
import numpy as np
import pytest
from conftest import ROOT, delays
from logs import START, as_text, requests

from ttosc_jax import Run, evaluate_policies, make_plan, run_training, sweep
from ttosc_jax.runs.sources import open_source
from ttosc_jax.scenarios.world import build_world

STORED = ROOT / "tests" / "data" / "release_1"


def test_validation_demand_is_drawn_apart_from_held_out_demand(tiny):
    held_out, validation = (
        build_world(tiny.replace(split=s)).episodes().demand for s in ("held_out", "validation")
    )
    assert held_out.shape == validation.shape
    assert not {f.tobytes() for e in held_out for f in e} & {
        f.tobytes() for e in validation for f in e
    }


def test_a_logs_validation_part_neither_trains_nor_is_held_out(tiny, tmp_path):
    rows = [(START + 60 * n, "a", "b") for n in range(1, 101) for _ in range(n)]
    (tmp_path / "log.csv").write_text(as_text(rows))  # a slot's count is its number
    world = build_world(
        tiny.replace(trace=tmp_path / "log.csv", split="validation", validation_share=0.2)
    )
    trained = jax.vmap(world.env.episode_demand)(jax.random.split(jax.random.key(0), 300))
    assert trained.max() == world.history(512).max() == 56
    scored = world.episodes().demand
    assert (scored.min(), scored.max()) == (57, 68)


def test_curves_see_no_held_out_demand(tiny, tmp_path, monkeypatch):
    run = run_training(tiny.replace(episodes=5, baselines=[]), tmp_path, quiet=True)
    checks = run.metrics["validation_delay_s"]
    again = evaluate_policies(run, split="validation", quiet=True)
    assert np.isnan(checks[:4]).all()
    assert checks[4] == pytest.approx(delays(again)["ttosc"], rel=1e-5)
    assert checks[4] != pytest.approx(delays(run.results)["ttosc"], rel=1e-3)
    assert (run.results["split"], again["split"]) == ("held_out", "validation")
    curve = sweep(tiny.replace(episodes=5), seeds=1, curves=True, quiet=True)
    assert curve["delay_s"].iloc[-1] == pytest.approx(checks[4], rel=2e-3)


@pytest.fixture
def run(tmp_path, monkeypatch):
    """It trained on the first 84 of the 120 slots of its log."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(STORED / "log.csv", tmp_path)
    return Run(STORED / "log")


def first_scored_s(runs, **settings):
    world = open_source(runs, None, None, settings)[0]
    slot = world.log.cut(1, 1)[0][0]
    return world.trace.times_s(world.config.log.slot_seconds)[slot] - START


@pytest.mark.parametrize(
    "settings",
    [{}, {"slot_seconds": 30}, {"trace": "log.csv"}, {"trace": "log.csv", "slot_seconds": 120}],
)
def test_what_the_agents_trained_on_is_never_scored(run, settings):
    with pytest.warns(UserWarning, match="trained on .* of the held_out part"):
        assert first_scored_s(run, train_share=0.2, **settings) == 84 * 60


def test_a_log_is_known_again_under_another_name(run, tmp_path):
    def logged(rows):
        (tmp_path / "new.csv").write_text(as_text(rows), "utf-8")
        return {"trace": "new.csv"}

    with pytest.warns(UserWarning, match="trained on 14 slot"):
        assert first_scored_s(run, **logged([r for r in requests() if r[0] < START + 6000])) == 5040
    # Other requests at the same times are unseen.
    with pytest.warns(UserWarning, match="counts as unseen"):
        assert first_scored_s(run, **logged(requests(100))) == 70 * 60
    with pytest.warns(UserWarning, match="trained on 60 slot"):
        assert first_scored_s(run, train_share=0.2, **logged(requests()[::2])) == 5040
    for judge in (evaluate_policies, make_plan):
        with pytest.raises(ValueError, match="trained on all of the held_out part"):
            judge(run, quiet=True, **logged([r for r in requests() if r[0] < START + 4000]))
    with pytest.raises(ValueError, match="trained on all of the validation part"):
        evaluate_policies(run, split="validation", quiet=True)


def test_of_several_runs_the_one_that_saw_most_counts(run, tmp_path):
    other = shutil.copytree(run.path, tmp_path / "other") / "config.toml"
    other.write_text(other.read_text().replace("train_share = 0.7", "train_share = 0.8"))
    with pytest.warns(UserWarning, match="trained on 12 slot"):
        assert first_scored_s([run, other.parent]) == 96 * 60
