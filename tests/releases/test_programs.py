"""The first promise: a program that was written for a release keeps working."""

import os
import subprocess
import sys

import pins
import pytest
from conftest import ROOT
from released import CLOSE, assert_has_the_keys

import ttosc_jax as tt
from ttosc_jax.config.algorithms import LONGER
from ttosc_jax.config.evaluation import BASELINES


def test_every_call_that_worked_still_binds(release):
    now = pins.signatures(tt.Run("ttosc"))
    for name, old in release.pins["signatures"].items():
        # A config's defaults are tested below, and the scoreboard has new policies.
        if name in ("Config", "score_policies"):
            old, now[name] = ([[*p[:2], ""] for p in x] for x in (old, now[name]))
        assert all(parameter in now[name] for parameter in old), name
        by_position = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[name][: len(by_position)] == by_position, name
        assert all("empty" not in p[2] or "VAR" in p[1] for p in now[name] if p not in old), name


def test_objects_keep_the_attributes_that_the_docs_show(release, tiny):
    now = pins.attributes(tt.Run("ttosc")) | pins.fields(tiny)
    for name, old in release.pins["attributes"].items():
        assert set(old) <= set(now[name]), name


def test_the_programs_in_its_docs_run(release, run_as_in_the_docs):
    """Those that today's docs still show are run by the tests of the docs."""
    today = "\n".join(path.read_text() for path in ROOT.glob("docs/*.md"))
    assert release.pins["programs"]
    for page, blocks in release.pins["programs"].items():
        if any(block not in today for block in blocks):
            assert run_as_in_the_docs(blocks), page


def test_the_commands_keep_their_flags(release):
    for command, then in release.pins["flags"].items():
        now = pins.flags(command)
        assert {flag: now.get(flag) for flag in then} == then, command


def test_settings_keep_their_defaults(release):
    now, then = pins.settings()["defaults"], release.pins["settings"]["defaults"]
    # Since the third release, `ttosc` trains for fewer episodes.
    now |= LONGER if release.number < 3 else {}
    assert {name: now[name] for name in then} == then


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
        "tests/training/test_learning.py",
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
