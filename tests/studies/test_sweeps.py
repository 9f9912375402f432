import dataclasses
import itertools
import re
import shlex
import threading
import time

import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, run, trained
from scipy import stats

from ttosc_jax import (
    budget_config,
    evaluate_policies,
    load_config,
    plot_sweep,
    summarise_sweep,
    sweep,
)
from ttosc_jax.evaluation.intervals import half_width
from ttosc_jax.studies.reproduction import ablation
from ttosc_jax.studies.reproduction.budgets import BUDGETS, PAPER_LEARNER
from ttosc_jax.studies.reproduction.claims import claims_of
from ttosc_jax.studies.reproduction.verdicts import (
    FAILS,
    HOLDS,
    NO_DIFFERENCE,
    UNDECIDED,
    shown,
    trend,
    within,
)
from ttosc_jax.studies.sweeps import points
from ttosc_jax.support import threads


def test_runs_under_vmap_equal_runs_on_their_own(tiny):
    table = sweep(tiny, {"learning_rate": [1e-3, 0.03]}, seeds=[4], curves=True, quiet=True)
    last = table[table["episode"] == 6].set_index("learning_rate")
    for rate in (1e-3, 0.03):
        trainer, state = trained(tiny.replace(learning_rate=rate, seed=4, episodes=5))
        alone = trainer.play(state)[1]
        assert last["training_delay_s"][rate] == pytest.approx(alone.delay_s, rel=2e-3)
    assert last["training_delay_s"].nunique() == 2
    assert len(plot_sweep(table, "episode").axes[0].lines) == 2


def test_baselines_run_while_training_compiles_but_not_while_it_plays(tiny, monkeypatch):
    busy, compiled, overlaps, baseline = threading.Event(), threading.Event(), [], points._baseline

    def lingering(point):
        busy.set()
        assert compiled.wait(120)
        time.sleep(0.3)
        busy.clear()
        return baseline(point)

    def watched(*arguments, mapped_step=points.mapped_step):
        step, state = mapped_step(*arguments)
        assert busy.wait(120)
        compiled.set()
        return lambda state: overlaps.append(busy.is_set()) or step(state), state

    monkeypatch.setattr(threads, "workers", lambda: 2)
    monkeypatch.setattr(points, "_baseline", lingering)
    monkeypatch.setattr(points, "mapped_step", watched)
    sweep(tiny, {"learning_rate": [1e-3, 0.03]}, seeds=[4], quiet=True)
    assert overlaps == [False] * tiny.episodes


def test_runs_on_several_networks_share_a_program_and_equal_runs_on_their_own(tiny, monkeypatch):
    grid = [{"scenario_seed": 1}, {"storage_gb": 0.4, "zipf_exponent": 0.5}, {"cpu_ghz": 20}]
    batches, train = [], points._train
    monkeypatch.setattr(points, "_train", lambda batch: batches.append(batch) or train(batch))
    monkeypatch.setattr(points, "runs_that_fit", lambda world: 2)
    table = sweep(tiny, grid, seeds=1, curves=True, quiet=True)
    assert [(len(batch.points), *batch[1:]) for batch in batches] == [(2, 2, 9), (1, 2, 9)]
    for own, delay_s in zip(grid, table[table["episode"] == 6]["training_delay_s"], strict=True):
        trainer, state = trained(tiny.replace(**own, episodes=5))
        assert delay_s == pytest.approx(trainer.play(state)[1].delay_s, rel=2e-3)


def test_points_are_kept_but_never_stale_or_damaged(tiny, tmp_path, monkeypatch):
    computed, compute = [], points._baseline
    monkeypatch.setattr(points, "_baseline", lambda p: computed.append(p) or compute(p))

    def again(config, values):
        computed.clear()
        return sweep(config, {"cpu_ghz": values}, seeds=0, out=tmp_path, quiet=True)["delay_s"]

    first = again(tiny, [20, 50])
    assert first[1] == evaluate_policies(tiny, quiet=True)["policies"]["popularity"]["delay_s"]
    assert again(tiny.replace(learning_rate=0.1), [20.0, 50, 80])[:2].equals(first)
    assert len(computed) == 1
    path = next(tmp_path.glob("points/*.json"))
    path.write_text(path.read_text().replace('"seconds"', '"secondz"'))
    with pytest.warns(UserWarning, match="damaged"):
        assert again(tiny, [20, 50, 80])[:2].equals(first)
    assert len(computed) == 1
    assert (again(tiny.replace(zipf_exponent=0.5), [20, 50]) != first).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"grid": {"discont": [0]}}, "Did you mean 'discount'"),
        ({"grid": {"discount": 0.5}}, "list of values for discount"),
        ({"grid": {"discount": [0, 2]}}, "between 0 and 1"),
        ({"grid": {"seed": [1]}}, "seeds="),
        ({"baselines": "static"}, "list of names"),
        ({"seeds": 0, "baselines": []}, "nothing to compute"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_work(tiny, arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        sweep(tiny, out=tmp_path / "out", **arguments)
    assert not list(tmp_path.iterdir())


def test_intervals_are_students_and_cover_two_sources_of_error():
    rng = np.random.default_rng(0)
    values = rng.normal(size=7)
    low, high = stats.ttest_1samp(values, 0).confidence_interval()
    assert half_width(values) == pytest.approx((high - low) / 2)
    tables = rng.normal(size=(1000, 5, 1)) + rng.normal(size=(1000, 1, 16))
    assert 0.93 < np.mean([abs(table.mean()) < half_width(table) for table in tables]) < 0.98


def hardware_table(delay_s, noise, bound_s=lambda gb, ghz: 3 / min(gb, 3) + 50 / ghz):
    """The networks differ far more than the settings, so only paired differences can tell."""
    # The errors cancel over seeds and over networks, so that chance gives no verdict.
    errors = np.random.default_rng(0).normal(0, noise, (6, 51, 4, 3))
    errors, episodes = errors - errors[..., ::-1, :], np.linspace(0, 3, 16)
    errors[..., 0, :] -= errors[..., 0, :].mean(-1, keepdims=True)
    errors[..., 3, :] = -errors[..., 0, :]
    rows = [
        (gb, ghz, network, policy, seed, tuple((mean + episodes) * (1 + network)))
        for gb, ghz, network in itertools.product(range(1, 6), (30, 50), range(4))
        for policy, seed, mean in [
            *(("ttosc", *run) for run in enumerate(delay_s(gb, ghz) + errors[gb, ghz, network])),
            ("bound", None, bound_s(gb, ghz)),
            ("planner", None, 1.05 * bound_s(gb, ghz)),
        ]
    ]
    table = pd.DataFrame(
        rows, columns=["storage_gb", "cpu_ghz", "network", "policy", "seed", "episode_delay_s"]
    )
    return table.assign(delay_s=table["episode_delay_s"].map(np.mean))


@pytest.mark.parametrize(
    ("delay_s", "noise", "verdicts"),
    [
        (lambda gb, ghz: 3 / min(gb, 3) + 50 / ghz, 1e-3, [HOLDS, HOLDS, HOLDS]),
        (lambda gb, ghz: 9 / gb + ghz / 50, 1e-3, [FAILS, HOLDS, FAILS]),
        (lambda gb, ghz: 3 - gb / 2 + 2 * (gb == 2) - ghz / 50, 1e-3, [HOLDS, FAILS, FAILS]),
        (lambda gb, ghz: 3 + abs(gb - 3) - ghz / 50, 1e-3, [HOLDS, HOLDS, HOLDS]),
        (lambda gb, ghz: 3 - gb / 1000 - ghz / 1e4, 1e-3, [NO_DIFFERENCE, NO_DIFFERENCE, HOLDS]),
        (lambda gb, ghz: 20, 3, [UNDECIDED] * 3),
    ],
)
def test_verdicts_follow_the_measurements(delay_s, noise, verdicts):
    table = hardware_table(delay_s, noise)
    for networks in (table, table[table["network"] == 0]):
        claims = claims_of("6b", networks)
        assert [claim.verdict for claim in claims] == verdicts
        assert all(x.startswith(HOLDS) for claim in claims for x in (claim.bound, claim.planner))
    summary = summarise_sweep(table[table["policy"] == "ttosc"])
    assert summary[["networks", "seeds"]].to_numpy().tolist() == [[4, 3]] * 10


def test_an_effect_is_the_paired_change_in_per_cent_with_students_interval():
    before, after = np.array([1.0, 2, 4, 8]), np.array([1.1, 2.1, 4.6, 8.8])
    low, high = stats.ttest_1samp(100 * (after / before - 1), 0).confidence_interval()
    assert shown(trend([before, after], 1, before)) == ("+10.0 %", f"{low:+.1f} to {high:+.1f}")


def test_a_claim_that_the_bound_fails_too_says_so():
    def rising(gb, ghz):
        return 3 + gb - ghz / 50

    claims = claims_of("6b", hardware_table(rising, 1e-3, rising))
    assert [claim.bound.split(":")[0] for claim in claims] == [HOLDS, FAILS, HOLDS]


def test_one_figure_is_drawn_with_its_numbers_and_claims(tmp_path):
    (tmp_path / "points").mkdir()
    (tmp_path / "4a.md").write_text("An earlier figure")
    (tmp_path / "6b.md").write_text("Outdated")
    run("reproduce", "6b", "--budget", "smoke", "--out", tmp_path)
    assert (tmp_path / "6b.png").read_bytes().startswith(b"\x89PNG")
    assert pd.read_csv(tmp_path / "6b.csv")["delay_s"].between(0.1, 10).all()
    claims = (tmp_path / "claims.md").read_text()
    assert claims.index("An earlier figure") < claims.index("Delay falls with CPU")
    assert "Outdated" not in claims


@pytest.mark.slow
def test_the_smoke_command_of_the_docs_draws_every_figure(tmp_path):
    page = (ROOT / "docs" / "reproduction.md").read_text()
    flags = shlex.split(re.search(r"ttosc_jax.reproduce (.*smoke.*)", page)[1], comments=True)
    run("reproduce", *flags, "--out", tmp_path)
    for name in ("4a", "4b", "5a", "5b", "6a", "6b", "times"):
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
        assert set(pd.read_csv(tmp_path / f"{name}.csv")["budget"]) == {"smoke"}
    assert not re.search(r"\| (holds|does not|no diff)", (tmp_path / "claims.md").read_text())
    delay_s = pd.read_csv(tmp_path / "5a.csv").set_index(["policy", "num_cells"])["delay_s"]
    delay_s = delay_s.sort_index()
    assert len(delay_s) == 12
    assert (delay_s.drop("bound").groupby("num_cells").min() > delay_s["bound"]).all()
    config = budget_config("smoke").replace(num_cells=3)
    each = sweep(config, {"scenario_seed": [0, 1]}, seeds=0)["delay_s"]
    assert delay_s["popularity", 3] == pytest.approx(each.mean(), rel=1e-3)


@pytest.mark.parametrize(
    ("mean", "spread", "verdict"),
    [(150, 5, HOLDS), (40, 5, FAILS), (260, 5, FAILS), (90, 40, UNDECIDED)],
)
def test_a_claim_of_a_size_needs_its_interval_inside_or_outside(mean, spread, verdict):
    assert within(mean + spread * np.array([-1.0, 0, 1, 0]), 100, 200).verdict == verdict


def test_the_ablation_leads_from_the_papers_learner_to_ours():
    ours = budget_config("standard")
    points = ablation.points_of(dataclasses.replace(BUDGETS["standard"], networks=2), ours)
    configs = {x["step"]: p.world.config for x, p in points if p.learned and not x["scenario_seed"]}
    first, *_, last = configs.values()
    printed = load_config(ROOT / "configs/paper.toml").settings()
    assert last == ours
    assert all(first.settings()[name] == printed[name] for name in PAPER_LEARNER)

    # Each step takes a tenth off, on networks whose delays differ.
    rows = [
        x | {"network": x["scenario_seed"], "delay_s": (1 + x["scenario_seed"]) * share}
        for x, point in points
        for share in [0.9 ** [*configs].index(x["step"]) if point.learned else 1]
    ]
    table = [*ablation.rows_of(pd.DataFrame(rows))]
    assert [row[2] for row in table] == ["", *["-10.0 %"] * 6]
    assert table[2][1::3] == ("1.215", "-19.0 %")
