"""The first promise: a program that was written for a release keeps working."""

import json
import os
import subprocess
import sys

import pins
import pytest
from conftest import ROOT
from released import CLOSE, assert_has_the_keys

import ttosc_jax as tt
from ttosc_jax.config.evaluation import BASELINES
from ttosc_jax.config.schedules import LONG


def test_every_call_that_worked_still_binds(release):
    now = pins.signatures(tt.Run("ttosc"))
    now["Config"][2][2] = repr(LONG["episodes"])  # the default follows the schedule: see below
    for name, old in release.pins["signatures"].items():
        assert all(parameter in now[name] for parameter in old), name
        by_position = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(by_position)] == by_position, name
        assert all("empty" not in p[2] or "VAR" in p[1] for p in now[name] if p not in old), name


def test_objects_keep_their_attributes_and_tuples_their_length(release, tiny):
    now = pins.attributes(tt.Run("ttosc"))
    for name, old in release.pins["attributes"].items():
        assert set(old) <= set(now[name]), name
    assert pins.tuples(tiny) == release.pins["tuples"]


def test_the_commands_keep_their_flags(release):
    for command, then in release.pins["flags"].items():
        now = pins.flags(command)
        assert {flag: now.get(flag) for flag in then} == then, command


def test_settings_keep_their_defaults_and_places(release):
    now, then = pins.settings(), release.pins["settings"]
    # The short schedule learns as well, and a run that it does not suit keeps the released one.
    defaults = now["defaults"] | tt.Config(num_envs=8).settings() | {"num_envs": 256}
    defaults = json.loads(json.dumps(defaults))
    assert {name: defaults[name] for name in then["defaults"]} == then["defaults"]
    assert {name for name in defaults if defaults[name] != now["defaults"][name]} == set(LONG)
    for section, names in then["order"].items():
        assert now["order"][section][: len(names)] == names


def test_held_out_demand_is_the_same_bit_for_bit(release, tiny):
    now = {name: pins.demand_digest(x) for name, x in pins.demand_configs(tiny).items()}
    assert now == release.pins["demand"]


def test_the_solvers_give_the_same_delays(release):
    for name, values in pins.solver_results().items():
        assert values == pytest.approx(release.pins["solvers"][name], **CLOSE), name


def test_demand_routing_and_training_also_hold_when_compiled_as_for_users():
    chosen = [
        __file__,
        "tests/solvers/test_scheduler.py",
        "tests/learning/test_learning.py",
        "-k",
        "bit_for_bit or certifies_it and 7 or default_job",
    ]
    env = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "0", "XLA_FLAGS": ""}
    subprocess.run([sys.executable, "-m", "pytest", *chosen], cwd=ROOT, env=env, check=True)


def test_the_options_give_the_same_results(release, tiny):
    now = pins.under_options(tiny.replace(baselines=[*BASELINES, "last_frame"]))
    then = release.pins["options"]
    assert_has_the_keys(now, then)
    assert now["lower_bound_s"] == pytest.approx(then["lower_bound_s"], **CLOSE)
    for name, row in then["policies"].items():
        ours = now["policies"][release.name_of(name)]
        for key in ("delay_s", "pulled_gb"):
            assert ours[key] == pytest.approx(row[key], **CLOSE), (name, key)
        rounded = [x["whole_tasks"]["rounded"]["mean_s"] for x in (ours, row)]
        assert rounded[0] == pytest.approx(rounded[1], **CLOSE), name
