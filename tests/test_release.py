"""The two promises: programs written for a release keep working, and what it stored opens."""

import json
import os
import shutil
import subprocess
import sys

import pandas as pd
import pins
import pytest
from conftest import ROOT, delays

import ttosc_jax as tt
from ttosc_jax.config.evaluation import BASELINES

RELEASE = ROOT / "tests" / "data" / "release_1"
PINS = json.loads((RELEASE / "pins.json").read_text())
# Twice the scheduler's tolerance.
CLOSE = {"rel": 2e-3}
# The policy that the release called by the first name.
RENAMED = {"planner": "last_frame"}


@pytest.fixture(autouse=True)
def in_a_copy(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "release"))


def assert_has_the_keys(now, then):
    if isinstance(then, dict):
        for key in then:
            assert_has_the_keys(now[key], then[key])


def test_every_call_that_worked_still_binds():
    now = pins.signatures(tt.Run("ttosc"))
    for name, old in PINS["signatures"].items():
        assert all(parameter in now[name] for parameter in old), name
        by_position = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(by_position)] == by_position, name
        assert all("empty" not in p[2] or "VAR" in p[1] for p in now[name] if p not in old), name


def test_objects_keep_their_attributes_and_tuples_their_length(tiny):
    now = pins.attributes(tt.Run("ttosc"))
    for name, old in PINS["attributes"].items():
        assert set(old) <= set(now[name]), name
    assert pins.tuples(tiny) == PINS["tuples"]


@pytest.mark.parametrize("command", pins.COMMANDS)
def test_a_command_keeps_its_flags(command):
    now = pins.flags(command)
    assert {flag: now.get(flag) for flag in PINS["flags"][command]} == PINS["flags"][command]


def test_settings_keep_their_defaults_and_places():
    now, then = pins.settings(), PINS["settings"]
    assert {name: now["defaults"][name] for name in then["defaults"]} == then["defaults"]
    for section, names in then["order"].items():
        assert now["order"][section][: len(names)] == names


@pytest.mark.parametrize("name", PINS["demand"])
def test_held_out_demand_is_the_same_bit_for_bit(tiny, name):
    assert pins.demand_digest(pins.demand_configs(tiny)[name]) == PINS["demand"][name]


def test_the_solvers_give_the_same_delays():
    for name, values in pins.solver_results().items():
        assert values == pytest.approx(PINS["solvers"][name], **CLOSE), name


def test_demand_and_routing_also_hold_when_compiled_as_for_users():
    chosen = [__file__, "tests/test_scheduler.py", "-k", "bit_for_bit or certifies_it and 7"]
    env = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XLA_FLAGS": ""}
    subprocess.run([sys.executable, "-m", "pytest", *chosen], cwd=ROOT, env=env, check=True)


def test_the_options_give_the_same_results(tiny):
    now = pins.under_options(tiny.replace(baselines=[*BASELINES, "last_frame"]))
    then = PINS["options"]
    assert_has_the_keys(now, then)
    assert now["lower_bound_s"] == pytest.approx(then["lower_bound_s"], **CLOSE)
    for name, row in then["policies"].items():
        ours = now["policies"][RENAMED.get(name, name)]
        for key in ("delay_s", "pulled_gb"):
            assert ours[key] == pytest.approx(row[key], **CLOSE), (name, key)
        rounded = [x["whole_tasks"]["rounded"]["mean_s"] for x in (ours, row)]
        assert rounded[0] == pytest.approx(rounded[1], **CLOSE), name


@pytest.mark.parametrize("name", pins.RUNS)
def test_a_stored_run_opens_evaluates_to_the_same_delays_and_resumes(name):
    run = tt.Run(name)
    stored, curve = run.results, run.metrics["delay_s"]
    again = tt.evaluate_policies(
        run, baselines=[*run.config.evaluation.baselines, "last_frame"], quiet=True
    )
    assert again["lower_bound_s"] == pytest.approx(stored["lower_bound_s"], **CLOSE)
    for policy, delay_s in delays(stored).items():
        assert delays(again)[RENAMED.get(policy, policy)] == pytest.approx(delay_s, **CLOSE), policy
    longer = tt.resume_training(name, episodes=3, quiet=True)
    assert_has_the_keys(longer.results, stored)
    assert longer.metrics["delay_s"][:2].tolist() == curve.tolist()
    assert longer.metrics["delay_s"][2] == pytest.approx(PINS["third episode"][name], **CLOSE)


def test_a_run_from_before_the_later_settings_opens_and_trains_on():
    run = tt.Run("older_run")
    stored, curve = delays(run.results), run.metrics["delay_s"]
    again = delays(tt.resume_training(run.path, quiet=True).results)
    assert again["ttosc"] == pytest.approx(stored["ttosc"], rel=1e-3)
    longer = tt.resume_training(run.path, episodes=3, quiet=True).metrics["delay_s"]
    assert longer[:2].tolist() == curve.tolist()
    assert len(longer) == 3


@pytest.mark.filterwarnings("ignore:.*checked on held-out demand")
def test_a_stored_sweep_is_read_and_not_computed_again(tiny, tmp_path):
    tiny = tiny.replace(group_size=1)
    table = pins.stored_sweep(tiny, baselines=["popularity", "bound"])
    assert table["delay_s"].tolist() == PINS["sweep"]
    assert pins.stored_sweep(tiny, curves=True)["delay_s"].tolist() == PINS["curves"]
    assert len(list(tmp_path.glob("*/sweep/*/*"))) == len(list(RELEASE.glob("sweep/*/*")))


def test_a_stored_plan_is_todays_deployment_and_is_made_again(tmp_path):
    stored = json.loads((RELEASE / "plan" / "plan.json").read_text())
    config = tt.Config().replace(**stored["settings"])
    plan = tt.make_plan(config, "new", today="plan/deployment.csv", policy="last_frame", quiet=True)
    assert_has_the_keys(plan, stored)
    for name, delay_s in delays(stored["back_test"]).items():
        assert delays(plan["back_test"])[RENAMED.get(name, name)] == pytest.approx(delay_s, **CLOSE)
    held = plan["back_test"]["policies"]["today"]["deployed_share"]
    services = pd.Series(plan["network"]["services"])
    assert [list(services[pd.Series(row) == 1]) for row in held] == [*stored["deployment"].values()]
    for name in ("deployment.csv", "routing.csv"):
        assert list(pd.read_csv(f"new/{name}")) == list(pd.read_csv(f"plan/{name}"))


def test_a_stored_config_loads(tiny):
    expected = tiny.replace(episodes=2, baselines=[], group_size=1, **pins.RUNS["downloads"])
    assert tt.load_config("config.toml") == expected
