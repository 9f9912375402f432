"""Which method routes where, and what is said of it."""

import jax
import numpy as np
from conftest import TINY, run

import ttosc_jax as tt
from ttosc_jax.core.projected_gradient import _jaxopt
from ttosc_jax.planning.placement import batched_search
from ttosc_jax.policies.forecasting import FIRST_SEARCH, ROUNDS
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.scenarios.world import build_world


def capped_slots(config):
    trainer = trainer_of(build_world(config.replace(max_iterations=300)))
    return trainer.play(trainer.to_devices(trainer.initial_state()))[1].capped_slots


def test_without_jaxopts_step_the_default_training_fails_its_certificate(tiny, monkeypatch):
    assert tiny.solver == tt.Config().solver
    assert capped_slots(tiny) == 0
    monkeypatch.setattr(_jaxopt().ProjectedGradient, "update", lambda _, x, state: (x, state))
    # No other test has frames of this length, so none gets what is traced here.
    slots = 8 * 4 * 11
    assert capped_slots(tiny.replace(slots_per_frame=11)) > slots / 4


def test_scoring_takes_the_setting_and_searches_take_auto_with_its_limits(tiny, monkeypatch):
    solvers, solve = set(), batched_search.solve_slots

    def watched(system, *slots):
        solvers.add((system.solver.method, *map(float, jax.tree.leaves(system.solver))))
        return solve(system, *slots)

    monkeypatch.setattr(batched_search, "solve_slots", watched)
    results = tt.evaluate_policies(tiny, tolerance=2**-6, max_iterations=77, quiet=True)
    assert solvers == {("auto", 2**-6, 77)}
    assert results["routing"] == "projected_gradient"
    assert "projected_gradient" in tt.results_table(results)
    assert tt.evaluate_policies(tiny, routing="auto", quiet=True)["routing"] == "auto"


def test_a_plan_routes_by_auto_and_says_when_that_is_not_certified(tiny, tmp_path):
    plan = tt.make_plan(tiny, policy="popularity", quiet=True)
    assert (plan["certificate"]["method"], plan["certificate"]["certified"]) == ("auto", True)
    plan = tt.make_plan(tiny.replace(routing="projected_gradient"), policy="cloud", quiet=True)
    assert plan["certificate"]["method"] == "projected_gradient"
    flags = ("--config", TINY, "--policy", "popularity", "--routing", "projected_gradient")
    assert "not certified" not in run("plan", *flags, "--out", tmp_path / "whole")
    said = run("plan", *flags, "--max-iterations", 1, "--tolerance", 1e-6, "--out", tmp_path / "a")
    assert "The routing is not certified: it reached the iteration cap" in said
    assert "not certified" in (tmp_path / "a" / "report.html").read_text()


def test_the_comparison_can_be_left_out(tmp_path):
    said = run("train", "--config", TINY, "--episodes", 2, "--no-compare", "--out", tmp_path)
    results = tt.Run(tmp_path).results
    assert set(results["policies"]) == {"ttosc", "popularity"}
    assert results["lower_bound_s"] is None
    assert "routed by projected_gradient" in said
    assert (tmp_path / "report.html").exists()
    assert np.isfinite(tt.evaluate_policies(tmp_path, quiet=True)["lower_bound_s"])


def test_a_search_that_stalls_still_takes_all_its_rounds(tiny, monkeypatch):
    moves, move = [], batched_search._moved
    monkeypatch.setattr(batched_search, "_moved", lambda *a, **k: moves.append(1) or move(*a, **k))
    tt.make_policy("pretrained", tt.make_env(tiny).network, np.ones((2, 3, 2, 7)))
    assert len(moves) == FIRST_SEARCH * ROUNDS
