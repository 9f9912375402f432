"""The second promise: what a release stored opens, whole."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pins
import pytest
from conftest import delays
from released import CLOSE, assert_has_the_keys, only

import ttosc_jax as tt

RUNS = [(1, name) for name in ("ttosc", "marginal", "ddpg", "log", "downloads")]
RUNS += [(2, name) for name in pins.RUNS]
RUNS += [(3, name) for name in (*pins.RUNS, *pins.LATER_RUNS, "hosts")]


@pytest.mark.parametrize(("release", "name"), RUNS, indirect=["release"])
def test_a_stored_run_opens_evaluates_to_the_same_delays_and_resumes(release, name):
    run = tt.Run(name, **pins.own_of(name))
    stored, curve = run.results, run.metrics["delay_s"]
    again = tt.evaluate_policies(
        run, baselines=[*run.config.evaluation.baselines, "last_frame"], quiet=True
    )
    assert again["lower_bound_s"] == pytest.approx(stored["lower_bound_s"], **CLOSE)
    for policy, delay_s in delays(stored).items():
        assert delays(again)[release.name_of(policy)] == pytest.approx(delay_s, **CLOSE), policy
    longer = tt.resume_training(name, **pins.own_of(name), episodes=3, quiet=True)
    assert_has_the_keys(longer.results, stored)
    np.testing.assert_array_equal(longer.metrics["delay_s"][:2], curve)
    third_s = release.pins["third episode"][name]
    # That release had a wrong loss for downloads in groups, so the agents now learn otherwise.
    close = {"rel": 0.05} if (release.number, name) == (3, "downloads") else CLOSE
    assert longer.metrics["delay_s"][2] == pytest.approx(third_s, nan_ok=True, **close)


@only(1)
def test_a_run_from_before_the_later_settings_opens_and_trains_on(release):
    run = tt.Run("older_run")
    stored, curve = delays(run.results), run.metrics["delay_s"]
    again = delays(tt.resume_training(run.path, quiet=True).results)
    assert again["ttosc"] == pytest.approx(stored["ttosc"], rel=1e-3)
    longer = tt.resume_training(run.path, episodes=3, quiet=True).metrics["delay_s"]
    assert longer[:2].tolist() == curve.tolist()
    assert len(longer) == 3


@pytest.mark.filterwarnings("ignore:.*checked on held-out demand")
def test_a_stored_sweep_is_read_and_not_computed_again(release, tiny):
    tiny, points = tiny.replace(group_size=1) if release.number == 1 else tiny, Path("sweep/points")
    before = set(points.iterdir())
    table = pins.stored_sweep(tiny, baselines=["popularity", "bound"])
    assert table["delay_s"].tolist() == release.pins["sweep"]
    assert pins.stored_sweep(tiny, curves=True)["delay_s"].tolist() == release.pins["curves"]
    assert set(points.iterdir()) == before


def test_a_stored_plan_is_todays_deployment_and_is_made_again(release):
    stored = json.loads(Path("plan/plan.json").read_text())
    config, policy = tt.Config().replace(**stored["settings"]), release.name_of(stored["policy"])
    plan = tt.make_plan(config, "new", today="plan/deployment.csv", policy=policy, quiet=True)
    assert_has_the_keys(plan, stored | {"choice": None})
    for name, delay_s in delays(stored["back_test"]).items():
        assert delays(plan["back_test"])[release.name_of(name)] == pytest.approx(delay_s, **CLOSE)
    held = plan["back_test"]["policies"]["today"]["deployed_share"]
    services = pd.Series(plan["network"]["services"])
    assert [list(services[pd.Series(row) == 1]) for row in held] == [*stored["deployment"].values()]
    for name in ("deployment.csv", "routing.csv"):
        assert list(pd.read_csv(f"new/{name}")) == list(pd.read_csv(f"plan/{name}"))


@only(1)
def test_a_stored_config_loads(release, tiny):
    own = {"algorithm": "marginal", "slot_seconds": 6, "pull_mbps": 170}
    expected = tiny.replace(episodes=2, baselines=[], group_size=1, routing="auto", **own)
    assert tt.load_config("config.toml") == expected


@only(3)
def test_a_stored_scoreboard_is_read_and_written_as_it_was(release, tiny):
    before, table = set(Path("board/points").iterdir()), pd.read_csv("board/scoreboard.csv")
    assert pins.stored_board(tiny)["score"].tolist() == release.pins["board"]
    assert set(Path("board/points").iterdir()) == before
    assert pd.read_csv("board/scoreboard.csv").equals(table)


@only(2, 3)
def test_a_stored_plan_is_exported_as_it_was(release):
    index = pins.exported("haproxy", "again")
    assert index == index | json.loads(Path("export/export.json").read_text())
    for name in index["files"].values():
        now, then = (
            set(
                re.findall(
                    r"(backend \S+)|(server \S+ \S+ weight [1-9]\d*)", Path(x, name).read_text()
                )
            )
            for x in ("again", "export")
        )
        assert then <= now
        assert all(re.search("ttosc_unknown|cloud_backup", "".join(x)) for x in now - then)


@only(2, 3)
def test_a_stored_controller_goes_on_with_its_memory(release, capsys):
    for name, now in pins.controlled(pins.SLOT + 24).items():
        np.testing.assert_allclose(now, release.pins["next frame"][name], rtol=1e-5, err_msg=name)
    said = capsys.readouterr().err
    assert "Resuming after frame 1." in said
    assert "starts anew" not in said
