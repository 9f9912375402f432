"""An operator's tables, through `plan` to its advice."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import run

import ttosc_jax as tt
from ttosc_jax.operations.advice import summary
from ttosc_jax.operations.advice.judge import Seen
from ttosc_jax.operations.export.routes import Routes
from ttosc_jax.reports import advice as words
from ttosc_jax.scenarios.world import build_world

SITES, SERVICES = [*"abc"], [*"xyz"]
QUICK = {"slots_per_frame": 1, "planner_rounds": 20, "bound_steps": 10, "compare": False}


def operator(folder, seed=0, shape=None, **columns):
    """Sites with room for two services, so replicas have whole cores. Returns the rates too."""
    rng = np.random.default_rng(seed)
    cores, cpu_ms = rng.choice([2, 4, 8, 16, 32, 64], 3), rng.uniform(20, 200, 3).round()
    rates = rng.dirichlet(np.full(9, 2)).reshape(3, 3)
    rates *= rng.uniform(0.3, 0.7) * cores.sum() / (rates.sum(0) @ cpu_ms / 1000)
    counts = (60 * np.reshape(np.ones(40) if shape is None else shape, (-1, 1, 1)) * rates).round()
    slot, site, service = np.indices(counts.shape).reshape(3, -1)
    tables = {
        "sites": {"site": SITES, "cores": cores, "storage_gb": 2, "cloud_latency_ms": 150},
        "services": {"name": SERVICES, "size_gb": 1, "cpu_ms": cpu_ms, "task_kb": 20} | columns,
        "links": {
            "from": [*"aab"],
            "to": [*"bcc"],
            "mbps": 1000,
            "latency_ms": rng.uniform(2, 30, 3),
        },
        "trace": {"time": 1_800_000_000 + 60 * slot, "count": counts.ravel().astype(int)}
        | {"site": np.take(SITES, site), "service": np.take(SERVICES, service)},
        "today": {
            "site": SITES * 2,
            "service": [*(x := rng.permutation(SERVICES)), *np.roll(x, 1)],
        },
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
    paths = {name: folder / f"{name}.csv" for name in tables if name != "today"}
    return tt.Config().replace(**paths, **QUICK), counts[0] / 60


def test_cores_and_cpu_ms_need_no_gigahertz_and_choose_queues(tmp_path):
    config, _ = operator(tmp_path, cloud_ms=[5, 6, 7], p95=["80 ms", "", "2 s"], replicas_mim=1)
    world, table = build_world(config), pd.read_csv(tmp_path / "services.csv")
    network, system = world.network, world.env.system
    on_a_core_ms = 1000 * network.task_gcycles * (network.cores / network.cpu_ghz)[:, None]
    np.testing.assert_allclose(on_a_core_ms, np.tile(table["cpu_ms"], (3, 1)))
    np.testing.assert_allclose(system.cloud_s[0], 0.15 + 0.16 / 5 + np.array([5, 6, 7]) / 1000)
    np.testing.assert_array_equal(world.inventory.p95_ms, [80, np.nan, 2000])
    assert world.config.costs.delay_model == "queue"
    assert not build_world(config.replace(delay_model="paper")).env.checked.has_cores
    assert "'replicas_mim' is not used. The nearest known name is 'min_replicas'" in world.summary()


def test_a_plan_that_is_applied_is_kept_and_exports_its_cores(tmp_path):
    config, _ = operator(tmp_path)
    first = tt.make_plan(config, tmp_path / "out", quiet=True)
    again = tt.make_plan(config, today=tmp_path / "out" / "deployment.csv", quiet=True)
    assert words.headline(again) == "Keep what you have."
    assert again["advice"]["plan"]["mean_s"] == pytest.approx(first["advice"]["plan"]["mean_s"])
    routes = Routes.of(json.loads((tmp_path / "out" / "plan.json").read_text()))
    assert [routes.value("cores", site) for site in SITES] == first["network"]["cores"]
    whole_ghz = [sum(routes.cpu_ghz[site].values()) for site in SITES]
    assert whole_ghz == pytest.approx(first["network"]["cpu_ghz"])


def test_the_peak_is_found_scaled_and_grown_until_a_service_breaks(tmp_path):
    shape = np.where((np.arange(40) >= 10) & (np.arange(40) < 16), 0.6, 0.1)
    config, _ = operator(tmp_path, shape=shape)
    found = tt.make_plan(config, aim="peak", quiet=True)
    peak, room = found["advice"]["peak"], found["advice"]["headroom"]
    assert (peak["start_s"], peak["seconds"]) == (1_800_000_600, 360)
    assert "made for the peak" in " ".join(words.findings(found))

    (tmp_path / "today.csv").write_text(
        "site,service\n"
        + "".join(f"{m},{j}\n" for m, held in found["deployment"].items() for j in held)
    )
    grown = tt.make_plan(config, today=tmp_path / "today.csv", max_changes=0, scale=2, quiet=True)[
        "advice"
    ]
    assert grown["peak"]["requests_a_second"] == pytest.approx(2 * peak["requests_a_second"])
    assert 1 < grown["headroom"]["growth"] < room["growth"]


def test_under_the_papers_model_a_full_cloud_changes_the_routing_or_is_named(tmp_path):
    config = operator(tmp_path, size_gb=[2, 2, 9])[0].replace(delay_model="paper")
    plain = tt.make_plan(config, policy="static", quiet=True)
    assert "is taken to have no limit" in " ".join(words.cautions(plain))
    capacity = 0.9 * plain["advice"]["peak"]["to_cloud_a_second"]
    tight = tt.make_plan(config, policy="static", cloud_capacity=capacity, quiet=True)
    assert tight["advice"]["peak"]["to_cloud_a_second"] < capacity
    small = tt.make_plan(config, policy="static", cloud_capacity=0.1, quiet=True)
    assert "The cloud gets up to" in " ".join(words.cautions(small))


def test_a_target_takes_sites_from_other_services_and_one_out_of_reach_is_named(tmp_path):
    given = {"shape": np.full(40, 0.2), "size_gb": 2}
    plain = tt.make_plan(operator(tmp_path, **given)[0], quiet=True)
    for j in range(3):
        alone = np.broadcast_to(np.arange(3) == j, (3, 3))
        found = tt.make_plan(
            operator(tmp_path, **given)[0], policy=lambda _, x=alone: x, quiet=True
        )
        least_s, now_s = (x["advice"]["services"][j]["plan"]["p95_s"] for x in (found, plain))
        if least_s < 0.98 * now_s:
            break
    p95_ms = np.full(3, np.nan)
    p95_ms[j], p95_ms[j - 1] = 500 * (least_s + now_s), 1
    aimed = tt.make_plan(operator(tmp_path, **given, p95_ms=p95_ms)[0], quiet=True)
    missed = [line[1] for line in words.cautions(aimed) if "misses its target" in line]
    assert least_s < 0.98 * now_s
    assert missed == [SERVICES[j - 1]]


def test_a_default_that_decides_the_plan_is_named(tmp_path):
    config, _ = operator(tmp_path)
    pd.read_csv(tmp_path / "sites.csv").assign(cloud_latency_ms=1, cloud_mbps=1000).to_csv(
        tmp_path / "sites.csv", index=False
    )
    found = tt.make_plan(config, compare=True, quiet=True)["advice"]["deciding_defaults"]
    assert [own["name"] for own in found] == ["cloud_ghz"]


def test_the_example_is_read_without_a_doubt():
    found = json.loads(run("describe", "--example", "--json"))
    assert (found["slots"], found["dropped"], found["unused"]) == (1440, 0, [])


def test_columns_that_mean_something_else_are_named_and_not_read(tmp_path):
    config, _ = operator(
        tmp_path, cpus=2, cpu="500m", memory=64, p95=9, cloud_ms=[5, None, 7], task_gcycles=1
    )
    world = build_world(config.replace(size_unit="GB", cloud_ghz=10))
    for name in ("'cpus'", "'memory'", "'p95'", "task_gcycles"):
        assert f"{name} is not used" in world.summary()
    network = world.network
    assert (network.service_memory_gb, world.inventory.p95_ms) == (None, None)
    assert network.cloud_ms.tolist() == pytest.approx([5, 100 * network.task_gcycles[1], 7])


@pytest.mark.parametrize(
    ("sites", "doubt"),
    [
        ("site,cores,cpu_ghz\na,32,2.4\nb,4,9\nc,4,9", "only 0.075 GHz"),
        ("site\na\nb\nc", "no cores"),
    ],
)
def test_a_clock_speed_or_missing_cores_are_doubted(sites, doubt, tmp_path):
    config, _ = operator(tmp_path)
    (tmp_path / "sites.csv").write_text(sites)
    with pytest.warns(UserWarning, match=doubt):
        build_world(config)


def figures(spent_s, peak_s=None, lost=0, missed=False, charged_s=0):
    """Of twenty slots with a request each."""
    whole, peak = (
        Seen(None, np.resize(x, 20), np.mean(x) + charged_s, np.zeros(20), *[None] * 4)
        for x in (spent_s, peak_s or spent_s)
    )
    overall = {"mean_s": np.mean(spent_s), "uncarried_share": lost}
    return summary.Figures(whole, peak, (np.ones(20),) * 2, overall, [], np.array([missed]))


@pytest.mark.parametrize(
    ("plan", "changed", "verdict"),
    [
        (figures(0.8), {}, "faster"),
        (figures([0, 1.8]), {}, "keep"),
        (figures(0.99), {}, "keep"),
        (figures(0.8), {"rerouted": figures(0.8)}, "keep"),
        (figures(0.8), {"as_run": figures(0.8)}, "keep"),
        (figures(0.8), {"unseen": {"unseen": {"gain_s": -0.1, "gain_ci95_s": 0}}}, "keep"),
        (figures(1, 0.8), {"aim": "peak"}, "peak"),
        (figures(0.8, lost=0.1), {}, "mixed"),
        (figures(1), {"rerouted": figures(1, lost=0.1)}, "capacity"),
        (
            figures(1.1, charged_s=0.1),
            dict.fromkeys(("as_run", "rerouted"), figures(1, charged_s=1)),
            "cheaper",
        ),
        (figures(1.1), {"broken": ["a rule"]}, "rules"),
        (figures(0.8, missed=True), {}, "mixed"),
    ],
)
def test_the_verdict_weighs_noise_regressions_and_the_aim(plan, changed, verdict):
    given = {"as_run": figures(1), "rerouted": figures(1), "aim": "all", "broken": [], "unseen": {}}
    assert summary._verdict(plan, **given | changed) == verdict
