"""An operator's tables, through `plan` to its advice, against a simulation of single requests."""

import json

import numpy as np
import pandas as pd
import pytest
from conftest import run
from simulation import simulate_cores

import ttosc_jax as tt
from ttosc_jax.operations.advice import summary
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


def against_simulation(folder, seed, requests):
    """The report over the simulation: the mean, and each service's 95th percentile."""
    config, rates = operator(folder, seed)
    plan = tt.make_plan(config, today=folder / "today.csv", quiet=True)
    network, found = build_world(config).network, plan["advice"]
    held = np.array([[x in plan["deployment"][site] for x in SERVICES] for site in SITES])
    routing, rng = np.zeros((3, 3, 4)), np.random.default_rng(seed)
    for rule in plan["routing"]:
        way = SITES.index(rule["site"]), [*SITES, None].index(rule["to"])
        routing[SERVICES.index(rule["service"]), *way] = rule["share"]
    service, delay_s = simulate_cores(network, held, rates, routing, requests, rng)
    today = pd.crosstab(*pd.read_csv(folder / "today.csv").values.T).values > 0
    then = tt.schedule(network, today, 60 * rates, model=tt.QueueModel(60)).routing
    today_s = simulate_cores(network, today, rates, np.array(then, float), requests, rng)[1].mean()
    tails = [
        own["plan"]["p95_s"] / np.percentile(delay_s[service == j], 95)
        for j, own in enumerate(found["services"])
    ]
    return (
        found["plan"]["mean_s"] / delay_s.mean(),
        tails,
        found["verdict"],
        delay_s.mean() / today_s,
    )


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_report_agrees_with_single_requests(seed, tmp_path):
    mean, tails, verdict, over_today = against_simulation(tmp_path, seed, 40_000)
    assert mean == pytest.approx(1, abs=0.05)
    np.testing.assert_allclose(tails, 1, atol=0.1)
    assert verdict == "keep" or over_today < 1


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
    assert again["advice"]["today"]["mean_s"] == pytest.approx(first["advice"]["plan"]["mean_s"])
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

    held = np.array([[x in found["deployment"][site] for x in SERVICES] for site in SITES])
    for factor in (0.95, 1.05):
        grown = tt.make_plan(
            config, policy=lambda _: held, scale=factor * room["growth"], quiet=True
        )["advice"]
        assert grown["peak"]["requests_a_second"] == pytest.approx(
            factor * room["growth"] * peak["requests_a_second"], rel=1e-3
        )
        pairs = zip(grown["services"], found["advice"]["services"], strict=True)
        doubled = [a["name"] for a, b in pairs if a["peak"]["p95_s"] > 2 * b["peak"]["p95_s"]]
        assert (room["service"] in doubled) == bool(doubled) == (factor > 1)


@pytest.mark.slow
def test_a_full_cloud_changes_the_routing_or_is_named(tmp_path):
    config, _ = operator(tmp_path, size_gb=[2, 2, 9])
    plain = tt.make_plan(config, quiet=True)
    assert "is taken to have no limit" in " ".join(words.cautions(plain))
    small = tt.make_plan(config, cloud_capacity=0.1, quiet=True)
    assert "over its capacity" in " ".join(words.cautions(small))

    config, _ = operator(tmp_path, shape=np.full(40, 1.3), size_gb=2)
    config = config.replace(cloud_mbps=1000)
    sites = pd.read_csv(tmp_path / "sites.csv")
    sites.assign(cloud_latency_ms=20).to_csv(tmp_path / "sites.csv", index=False)
    plain = tt.make_plan(config, quiet=True)["advice"]
    capacity = 0.9 * plain["peak"]["to_cloud_a_second"]
    tight = tt.make_plan(config, cloud_capacity=capacity, quiet=True)["advice"]
    assert tight["peak"]["to_cloud_a_second"] < capacity
    assert tight["plan"]["mean_s"] > plain["plan"]["mean_s"]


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


@pytest.mark.parametrize(
    ("changed", "aim", "verdict"),
    [
        ({}, "all", "faster"),
        ({"gain_ci95_s": 0.3}, "all", "keep"),
        ({"gain_s": 0.01, "gain_ci95_s": 0}, "all", "keep"),
        ({"unseen": {"gain_s": -0.1, "gain_ci95_s": 0}}, "all", "keep"),
        ({"gain_s": 0}, "peak", "peak"),
        ({"cloud_capacity": 15}, "all", "mixed"),
        ({"gain_s": -0.1, "objective_gain": 0.2}, "all", "cheaper"),
        ({"gain_s": -0.1, "broken_today": ["a rule"]}, "all", "rules"),
        (
            {"services": [{"target_s": 2, "plan": {"p95_s": 3}, "today": {"p95_s": 1}}]},
            "all",
            "mixed",
        ),
    ],
)
def test_the_verdict_weighs_noise_regressions_and_the_aim(changed, aim, verdict):
    gain, today = {"gain_s": 0.2, "gain_ci95_s": 0.1}, {"mean_s": 1, "to_cloud_a_second": 10}
    found = gain | {"today": today, "broken_today": [], "cloud_capacity": None, "services": []}
    found["peak"] = gain | {"today": today, "to_cloud_a_second": 20}
    assert summary._verdict(found | changed, aim, same=False) == verdict
