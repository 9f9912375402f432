import json
import shutil

import numpy as np
import pandas as pd
import pytest
from conftest import delays, run
from logs import CELLS, SERVICES, as_text, requests

from ttosc_jax import Network, make_plan, run_training, schedule
from ttosc_jax.evaluation.breakdown import breakdown
from ttosc_jax.evaluation.trial import Played, Trial
from ttosc_jax.operations import choice
from ttosc_jax.policies.interface import Policy
from ttosc_jax.reports.advice import time_text
from ttosc_jax.runs.assembly import context_of, trial_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.support.progress import Progress

HOSTILE = "</title></svg><script>alert(1)</script>{{ 7*7 }}"
SITES = [CELLS[0], HOSTILE]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("plan")
    tables = {
        "sites": {"site": SITES, "lat": [50, 50.1], "lon": [8, 8.1], "cpu_ghz": [10, 30]},
        "services": {"name": SERVICES, "size_mb": [100, 200, 300, 400, 500, 100, 200]},
        "today": {"site": SITES, "service": ["six", "=1+1"]},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(folder / f"{name}.csv", index=False)
    log = as_text(requests()).replace(",007,", f",{HOSTILE},")
    (folder / "trace.csv").write_text(log, "utf-8")
    return folder


@pytest.fixture(scope="module")
def config(tiny, folder):
    return tiny.replace(**{name: folder / f"{name}.csv" for name in ("sites", "services", "trace")})


@pytest.fixture(scope="module")
def plan(config, folder):
    return make_plan(config, folder / "out", today=folder / "today.csv", quiet=True)


def test_a_plan_fits_routes_every_task_and_is_back_tested(plan, config, folder):
    assert json.loads((folder / "out" / "plan.json").read_text()) == plan
    world = build_world(config)
    held = np.array([[s in plan["deployment"][site] for s in SERVICES] for site in SITES])
    assert held.any()
    assert (held @ world.network.service_gb <= 0.9 + 1e-9).all()
    routes = pd.DataFrame(plan["routing"])
    assert routes.groupby(["site", "service"])["share"].sum().tolist() == pytest.approx(
        [1] * 14, abs=1e-5
    )
    assert all(
        r["to"] is None or r["service"] in plan["deployment"][r["to"]] for r in plan["routing"]
    )
    last = world.trace.counts[-3:]
    in_cloud = np.einsum("kjm,kmj", schedule(world.network, held, last).routing[..., -1], last) / 3
    assert routes["tasks_per_slot"].sum() == pytest.approx(last.sum() / 3)
    assert routes["tasks_per_slot"][routes["to"].isna()].sum() == pytest.approx(in_cloud, abs=0.02)

    rows, today = plan["back_test"]["policies"], np.zeros((2, 7), bool)
    today[0, 5] = today[1, 3] = True
    expected = schedule(world.network, today, world.episodes().demand[:, 1:]).delay.mean()
    assert rows["today"]["delay_s"] == pytest.approx(float(expected), rel=1e-3)
    assert (
        plan["back_test"]["lower_bound_s"]
        < rows["planner"]["delay_s"]
        < rows["popularity"]["delay_s"]
    )


def test_a_plan_leaves_the_planner_only_for_a_clearly_better_policy(plan, config, monkeypatch):
    assert plan["policy"] == plan["choice"]["policy"]
    assert list(plan["choice"]["validation_delay_s"]) == list(choice.CANDIDATES)
    world = build_world(config)

    def chosen(**each):
        def play(trial, name, policy):
            assert (
                trial.demand.tobytes()
                == world.changed(split="validation").episodes().demand.tobytes()
            )
            delay_s = np.array(each.get(name, [2.0, 3, 4]))
            return Played(None, delay_s, {}, [], delay_s, [])

        monkeypatch.setattr(Trial, "play", play)
        return choice.choose_policy(world, context_of(world), Progress(None))["policy"]

    assert chosen(static=[0.1, 3.5, 4]) == "planner"
    assert chosen(static=[1.9, 2.91, 3.9], last_frame=[1.5, 2.5, 3.51]) == "last_frame"
    short = build_world(config.replace(validation_share=0.01))
    assert "too short" in choice.choose_policy(short, context_of(short), Progress(None))["why"]


def test_csv_names_stay_text_and_a_plan_is_tomorrows_today(plan, config, folder):
    routes = pd.read_csv(folder / "out" / "routing.csv", keep_default_na=False)
    assert set(routes["service"]) == {"'=1+1", *SERVICES} - {"=1+1"}
    assert set(routes["site"]) == set(SITES)
    again = make_plan(config, today=folder / "out" / "deployment.csv", policy="static", quiet=True)
    shares = np.array(again["back_test"]["policies"]["today"]["deployed_share"])
    assert [list(np.array(SERVICES)[row == 1]) for row in shares] == list(
        plan["deployment"].values()
    )
    with pytest.raises(ValueError, match="never overwritten"):
        make_plan(config, folder / "out")
    with pytest.raises(ValueError, match=r"today.csv puts 0.4 GB on .*holds 0.3"):
        make_plan(config, today=folder / "today.csv", storage_gb=0.3, quiet=True)


def test_an_empty_plan_is_a_today_too(config, tmp_path):
    empty = make_plan(config, tmp_path / "out", policy="cloud", quiet=True)
    again = make_plan(
        config, today=tmp_path / "out" / "deployment.csv", policy="static", quiet=True
    )
    assert delays(again["back_test"])["today"] == delays(empty["back_test"])["cloud"]
    assert {change["action"] for change in again["changes"]} == {"pull"}


def test_a_run_plans_without_the_files_that_it_came_from(config, folder, tmp_path):
    shutil.copy(folder / "sites.csv", tmp_path)
    config = config.replace(sites=tmp_path / "sites.csv", episodes=2, baselines=[])
    run = run_training(config, tmp_path / "run", quiet=True)
    expected = run.policy().deploy(build_world(config).trace.counts[-3:])
    (tmp_path / "sites.csv").unlink()
    plan = make_plan(run.path, quiet=True)
    assert plan["deployment"] == {
        c: list(np.array(SERVICES)[row]) for c, row in zip(SITES, expected, strict=True)
    }
    assert plan["network"]["coordinates"] == [[50, 8], [50.1, 8.1]]
    assert "storage_gb of all sites: 0.9" in (run.path / "report.html").read_text("utf-8")


def test_the_breakdown_agrees_with_solving_again_on_more_hardware(tiny):
    sizes, links = [0.4, 0.4, 0.2, 2, 2, 2, 2], np.full((2, 2), 800)
    values = {
        "service_gb": sizes,
        "task_mbit": [30] * 7,
        "task_gcycles": [1] * 7,
        "link_mbps": links,
    }
    values |= {"storage_gb": [0.4, 0.5], "cpu_ghz": [40, 90], "cloud_mbps": [5, 5], "cloud_ghz": 10}
    trial = trial_of(build_world(tiny.replace(zipf_exponent=0), Network(**values)))
    held = np.eye(2, 7, dtype=bool)
    frames = trial.demand[:, 1:]
    routed = [
        x
        for own in frames.swapaxes(0, 1)
        for x in trial.routed(np.broadcast_to(held, (4, 1, 2, 7)), own)
    ]
    played = Played(np.broadcast_to(held, (4, 4, 2, 7)), None, {}, routed, None, [None] * 4)
    parts = breakdown(trial, Policy, played, "abcdefg")

    def delay_s(deployment=held, **changes):
        return float(schedule(Network(**values | changes), deployment, frames).delay.mean())

    first, third = parts["cells"][0], held | (np.arange(14).reshape(2, 7) == 2)
    assert first["cpu_gain_s"] == pytest.approx(delay_s() - delay_s(cpu_ghz=[50, 90]), rel=0.02)
    assert first["storage_gain_s"] == pytest.approx(delay_s() - delay_s(third), rel=0.25)
    assert first["busy_s_per_slot"] == pytest.approx(frames[..., 0].sum(-1).mean() / 40, rel=1e-3)
    assert parts["services"][4]["p95_s"] == pytest.approx(30 / 5 + 1 / 10)
    # Service 0 runs on server 0 alone, so its delay is the load there plus cell 1's transfers.
    load, remote = frames[..., 0].sum(-1).ravel(), frames[..., 1, 0].ravel()
    each = load / 40 + remote / load * 30 / 800
    assert parts["services"][0]["mean_s"] == pytest.approx(each.mean(), rel=1e-3)
    assert parts["services"][0]["p95_s"] == pytest.approx(np.percentile(each, 95), rel=1e-3)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on the PATH")
def test_the_report_shows_names_as_text_and_loads_nothing(plan, folder):
    from playwright.sync_api import sync_playwright

    url, events = (folder / "out" / "report.html").as_uri(), []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_context(offline=True).new_page()
        page.on("request", lambda request: events.append(request.url))
        for kind in ("dialog", "console", "pageerror"):
            page.on(kind, lambda event: events.append(event))
        page.goto(url)
        assert events == [url]
        assert page.locator("script, img, link, iframe, a").count() == 0
        assert set(page.locator("#by-service .name").all_inner_texts()) == set(SERVICES)
        assert set(page.locator("#hardware .name").all_inner_texts()) == set(SITES)
        assert page.locator("svg circle").count() == 2
        delay_s = plan["back_test"]["policies"][plan["policy"]]["delay_s"]
        assert plan["choice"]["why"] in page.inner_text("body")
        time = time_text(plan["advice"]["plan"]["mean_s"])
        assert page.locator("#anew b").first.inner_text() == time(delay_s)
        assert page.locator(".figures b").first.inner_text() == time(
            plan["advice"]["plan"]["mean_s"]
        )
        for width in (1280, 360):
            page.set_viewport_size({"width": width, "height": 700})
            assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        browser.close()


def test_the_example_plans(tmp_path):
    quick = ("--eval-frames", 4, "--planner-rounds", 15, "--no-compare")
    output = run("plan", "--example", "--out", tmp_path, *quick)
    assert "Apply this plan" in output
    assert "minus today's: -" in output
    assert "Harbour" in json.loads((tmp_path / "plan.json").read_text())["deployment"]
