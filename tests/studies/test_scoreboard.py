import csv
import io

import numpy as np
import pandas as pd
import pytest
from conftest import TINY, run
from scipy.stats import trim_mean, ttest_rel

import ttosc_jax as tt
from ttosc_jax.evaluation import bootstrap
from ttosc_jax.reports.markup import latex_table


def test_the_interquartile_mean_is_the_mean_of_the_middle_half():
    scores = np.random.default_rng(0).lognormal(size=(3, 7))
    # Four copies of each score make the quarters whole.
    expected = trim_mean(scores.repeat(4, 1), 0.25, 1)
    np.testing.assert_allclose(bootstrap.interquartile_mean(scores), expected)


def test_intervals_cover_the_true_score_and_differences_are_paired():
    rng, levels, covered = np.random.default_rng(0), (1.1, 1.2, 1.4), []

    def runs(seeds):
        return [x + rng.normal(0, 0.03, (seeds, 1)) + rng.normal(0, 0.1, 24) for x in levels]

    true = trim_mean([x + rng.normal(0, 0.03, 10**5) for x in levels], 0.25, None)
    for _ in range(100):
        delays = runs(10)
        both = {
            "a": delays,
            "one": [x[:1] for x in delays],
            "worse": [x[:1] + 0.01 for x in delays],
        }
        scores = bootstrap.resampled_scores(both, [np.ones(24)] * 3)
        _, low, high = bootstrap.with_interval(scores["a"])
        covered.append(low < true < high)
    assert 0.87 < np.mean(covered) < 1
    assert bootstrap.with_interval(scores["worse"] - scores["one"]) == pytest.approx([0.01] * 3)


def test_a_scoreboard_has_what_evaluation_finds_and_is_not_computed_twice(tiny, tmp_path):
    own = {n: x for n, x in tiny.settings().items() if x != tt.Config(num_envs=8).settings()[n]}
    tasks, names = ["paper-v1", "outages-v1"], ["popularity", "random"]
    options = {"against": "cloud", "out": tmp_path, "quiet": True, "num_envs": 8} | own
    nothing = {"=no & thing": lambda frame: np.zeros((2, 7), bool)}
    board = tt.score_policies(tasks, names, policies=nothing, **options)
    rows, scores = board.set_index(["task", "policy"]), []
    for task in tasks:
        results = tt.evaluate_policies(
            tt.task_config(task).replace(**own), baselines=[], quiet=True
        )
        delay_s = results["policies"]["popularity"]["delay_s"]
        assert rows.loc[(task, "popularity"), "delay_s"] == pytest.approx(delay_s)
        scores.append(delay_s / results["lower_bound_s"])
    assert rows.loc[("all", "popularity"), "score"] == pytest.approx(np.mean(scores))
    assert rows.loc[("all", "popularity"), "minus_high"] < 0
    assert rows.loc[("all", "=no & thing"), ["minus_low", "minus_high"]].tolist() == [0, 0]

    stored = pd.read_csv(tmp_path / "scoreboard.csv")
    np.testing.assert_allclose(stored["score"], board["score"])
    assert "'=no & thing" in set(stored["policy"])
    assert r"=no \& thing &" in (tmp_path / "scoreboard.tex").read_text()
    points = {path: path.stat().st_mtime_ns for path in (tmp_path / "points").iterdir()}
    board = tt.score_policies(tasks[:1], ["ttosc", *names], seeds=2, **options)
    assert {path: path.stat().st_mtime_ns for path in points} == points
    assert len([*(tmp_path / "points").iterdir()]) == len(points) + 2
    assert board.set_index(["task", "policy"]).loc[("all", "ttosc"), "seeds"] == 2


def test_the_command_prints_the_board(tmp_path):
    flags = (
        "--policies",
        "cloud",
        "--against",
        "popularity",
        "--eval-frames",
        4,
        "--bound-steps",
        2,
    )
    said = run("scoreboard", "paper-v1", *flags, "--out", tmp_path)
    assert (tmp_path / "scoreboard.md").read_text() in said
    assert "Minus popularity" in said
    with pytest.raises(AssertionError, match="Did you mean 'daily-v1'"):
        run("scoreboard", "daily")


def test_differences_are_paired_against_any_policy(tiny):
    said = run("evaluate", "--config", TINY, "--against", "lru", "--table", "csv")
    rows = {x["policy"]: x for x in csv.DictReader(io.StringIO(said[said.index('"policy"') :]))}
    results = tt.evaluate_policies(tiny, baselines=["lru"], quiet=True)
    each = (results["policies"][name]["episode_delay_s"] for name in ("planner", "lru"))
    minus_s, width_s = (float(rows["planner"][name]) for name in ("minus_s", "minus_ci95_s"))
    expected = ttest_rel(*each).confidence_interval()
    assert (minus_s - width_s, minus_s + width_s) == pytest.approx(expected)
    assert r"Minus lru (s) &" in tt.results_table(results, against="lru", form="latex")
    with pytest.raises(AssertionError, match="Did you mean 'planner'"):
        run("evaluate", "--config", TINY, "--against", "planer")


def test_a_name_stays_text_in_latex():
    row = latex_table(["a"], [[r"[\input{x}_$%"]]).splitlines()[4]
    assert row == r"{[}\textbackslash{}input\{x\}\_\$\% \\"
