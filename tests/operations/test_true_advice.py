"""The advice is true of what is exported: against single requests, played under those weights."""

import contextlib
import json
import os
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from conftest import run
from servers import HOST, PORTS, backend, get, proxy
from simulation import local_first, play_requests

import ttosc_jax as tt
from ttosc_jax.operations.changes import _safe_order
from ttosc_jax.reports import advice as words
from ttosc_jax.scenarios.world import build_world

QUICK = {"slots_per_frame": 2, "planner_rounds": 20, "compare": False, "eval_episodes": 2}
WORK = {
    "exponential": lambda rng, count: rng.exponential(1, count),
    "heavy": lambda rng, count: rng.lognormal(-(1.2**2) / 2, 1.2, count),
}


def written(folder, sites, services, counts, today, links):
    """The config of these tables. Sites are a, b, ... and services s0, s1, ..."""
    cells = np.array([*"abcdefgh"[: counts.shape[1]]])
    names = np.array([f"s{j}" for j in range(counts.shape[2])])
    (slot, site, service), pairs = np.indices(counts.shape).reshape(3, -1), np.nonzero(today)
    start, end = np.triu_indices(len(cells), 1)
    tables = {
        "sites": {"site": cells, "cloud_mbps": 1000, "cloud_latency_ms": 80} | sites,
        "services": {"name": names, "size_gb": 1, "task_kb": 10} | services,
        "links": {"from": cells[start], "to": cells[end], "mbps": 1000, "latency_ms": 10} | links,
        "trace": {"time": 1_800_000_000 + 60 * slot, "count": counts.ravel().astype(int)}
        | {"site": cells[site], "service": names[service]},
        "today": {"site": cells[pairs[0]], "service": names[pairs[1]]},
    }
    for name, table in tables.items():
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
    return tt.Config().replace(**{x: folder / f"{x}.csv" for x in tables if x != "today"}, **QUICK)


def planned(folder, *tables, out=None, **options):
    config = written(folder, *tables)
    return tt.make_plan(config, out, today=folder / "today.csv", quiet=True, **options)


def weights_of(plan):
    cells, services = plan["network"]["cells"], plan["network"]["services"]
    shares = np.zeros((1, len(cells), len(services), len(cells) + 1))
    for x in plan["routing"]:
        way = cells.index(x["site"]), services.index(x["service"]), [*cells, None].index(x["to"])
        shares[0, *way] = x["share"]
    return shares


def drawn_tables(seed):
    """2 to 8 sites, uneven services, tight links, and a day that peaks at other times by site."""
    rng = np.random.default_rng(1000 + seed)
    cells, services = 2 + seed % 7, rng.integers(3, 7)
    cores, cpu_ms = rng.choice([1, 2, 4, 8], cells), np.exp(rng.uniform(2, 5, services)).round()
    task_kb = np.exp(rng.uniform(2, 6, services)).round()
    rates = np.outer(cores * rng.uniform(0.4, 1.6, cells), rng.dirichlet(np.full(services, 1.5)))
    rates *= rng.uniform(0.3, 0.55) * cores.sum() / (rates.sum(0) @ cpu_ms / 1000)
    day = 2 * np.pi * (np.arange(48)[:, None] / 24 + rng.uniform(0, 0.3, cells))
    counts = rng.poisson(60 * rates * (1 + 0.6 * np.sin(day))[..., None])
    mbps, places = rates @ task_kb * 0.008, rng.integers(2, services + 1, cells)
    sites = {"cores": cores, "storage_gb": places, "cloud_latency_ms": rng.uniform(40, 120, cells)}
    sites["cloud_mbps"] = mbps * rng.uniform(2, 5, cells)
    pairs = cells * (cells - 1) // 2
    links = {
        "mbps": mbps.mean() * rng.uniform(0.5, 3, pairs),
        "latency_ms": rng.uniform(2, 25, pairs),
    }
    today = np.array([rng.permutation(services) < count for count in places])
    return sites, {"cpu_ms": cpu_ms, "task_kb": task_kb}, counts, today, links


def against_simulation(folder, seed, work, requests):
    """The report over the simulation, for the plan and today; and the simulated means."""
    _, _, counts, today, _ = tables = drawn_tables(seed)
    plan, network = planned(folder, *tables), build_world(written(folder, *tables)).network
    rng, found, repeats = np.random.default_rng(seed), {}, -(-requests // counts.sum())
    rules = {"plan": weights_of(plan), "today": local_first(network, today, counts)}
    for name, shares in rules.items():
        played = (
            play_requests(network, counts, shares, lambda n: WORK[work](rng, n), rng)
            for _ in range(repeats)
        )
        service, delay_s, fullest = map(np.hstack, zip(*played, strict=True))
        said = plan["advice"]
        tails = [
            x[name]["p95_s"] / np.percentile(delay_s[service == j], 95)
            for j, x in enumerate(said["services"])
        ]
        found[name] = {
            "mean": said[name]["mean_s"] / delay_s.mean(),
            "p95": [said[name]["p95_s"] / np.percentile(delay_s, 95), *tails],
            "mean_s": delay_s.mean(),
            "fullest": fullest.max(),
        }
    return found, plan["advice"]["verdict"]


# A site at 90 % of its capacity needs millions of requests for a steady mean.
@pytest.mark.parametrize(
    ("seed", "work", "requests"),
    [
        (1, "exponential", 300_000),
        (2, "heavy", 300_000),
        *(pytest.param(n, x, 3_000_000, marks=pytest.mark.slow) for n in range(30) for x in WORK),
    ],
)
def test_the_report_agrees_with_single_requests(seed, work, requests, tmp_path):
    found, verdict = against_simulation(tmp_path, seed, work, requests)
    for name, each in found.items():
        assert each["mean"] == pytest.approx(1, abs=0.05)
        # On such a site, heavy-tailed work has a lower 95th percentile than is reported.
        most = 1.3 if (name, work) == ("today", "heavy") else 1.15
        assert 0.85 <= min(each["p95"]) <= max(each["p95"]) <= most
    assert found["plan"]["fullest"] < 1
    assert verdict != "faster" or found["plan"]["mean_s"] < found["today"]["mean_s"]


def two_sites(rates=(60, 10, 0.5), **services):
    counts = np.broadcast_to(60 * np.array(rates), (24, 2, 3))
    services = {"cpu_ms": [40, 8, 120]} | services
    return {"cores": 4, "storage_gb": 3}, services, counts, np.ones((2, 3), bool), {}


def test_two_sites_that_hold_everything_are_left_as_they_are(tmp_path):
    plan = planned(tmp_path, *two_sites())
    # Erlang's C formula gives 0.3319 for 4 cores under a load of 2.54.
    mean_s = 2.54 / 70.5 * (1 + 0.3319 / (4 - 2.54))
    assert plan["advice"]["today"]["mean_s"] == pytest.approx(mean_s, rel=1e-3)
    assert plan["advice"]["plan"]["mean_s"] == pytest.approx(0.995 * mean_s, rel=5e-3)
    assert (plan["advice"]["verdict"], plan["changes"]) == ("keep", [])
    assert "local first" in " ".join(words.findings(plan))


def exported(folder, kind, *flags):
    (folder / "endpoints.csv").write_text(
        "site,address\na,192.0.2.1:80\nb,192.0.2.2:80\n,192.0.2.9:80"
    )
    out = folder / f"export{len([*folder.iterdir()])}"
    run(
        "export",
        folder / "out",
        "--to",
        kind,
        "--endpoints",
        folder / "endpoints.csv",
        "--out",
        out,
        *flags,
    )
    return (out / json.loads((out / "export.json").read_text())["files"]["b"]).read_text()


@pytest.mark.filterwarnings("ignore:The tables have no memory_gb")
def test_the_verdict_keep_exports_todays_deployment_also_from_an_older_plan(tmp_path):
    sites, services, counts, today, links = two_sites((60, 1, 0.5))
    today[1, 1] = False
    plan = planned(tmp_path, sites, services, counts, today, links, out=tmp_path / "out")
    assert (plan["advice"]["verdict"], plan["advice"]["rejected"]["changes"]) == ("keep", 1)
    assert plan["deployment"]["b"] == ["s0", "s2"] and plan["changes"] == []
    assert (manifests := exported(tmp_path, "kubernetes")).count('kind: "Deployment"') == 2
    assert "limits" not in manifests

    del plan["advice"]["worst_loss"]
    plan["deployment"]["b"].append("s1")
    plan["changes"] = [{"site": "b", "action": "pull", "service": "s1"}]
    (tmp_path / "out" / "plan.json").write_text(json.dumps(plan))
    assert exported(tmp_path, "kubernetes").count('kind: "Deployment"') == 2
    assert (
        "server a 192.0.2.1:80 weight 256" in exported(tmp_path, "haproxy").split("backend s1\n")[1]
    )


@pytest.mark.filterwarnings("ignore:The tables have no memory_gb")
def test_fenced_shares_are_slower_and_the_manifests_enforce_them(tmp_path):
    plan = planned(
        tmp_path, *two_sites((20, 10, 0.5)), out=tmp_path / "out", cpu_split="equal", max_changes=0
    )
    # A replica has 4/3 of a core, and maps keeps 0.6 of that busy.
    assert plan["advice"]["services"][0]["today"]["mean_s"] > 0.07
    assert exported(tmp_path, "kubernetes").count('limits:\n            cpu: "1333m"') == 3


def test_weights_hold_in_one_rare_burst(tmp_path):
    counts = np.full((1500, 2, 2), [[600, 60], [60, 60]])
    counts[777, 0, 0] = 60 * 180
    sites = {"cores": [1, 64], "storage_gb": [0, 2], "cloud_latency_ms": 200}
    services, today = {"cpu_ms": 5, "task_kb": 125}, np.array([[0, 0], [1, 1]])
    plan = planned(tmp_path, sites, services, counts, today, {"mbps": 100})
    assert 95 < (weights_of(plan)[0, 0, :, 1] @ counts[777, 0]) / 60 <= 100
    assert plan["advice"]["plan"]["uncarried_share"] == 0


def test_the_cloud_takes_no_more_than_it_can_and_the_rest_is_reported(tmp_path):
    tables = two_sites((90, 10, 0.5))
    free = planned(tmp_path, *tables)["advice"]
    tight = planned(tmp_path, *tables, cloud_capacity=10)["advice"]
    assert free["peak"]["to_cloud_a_second"] > 10 >= tight["peak"]["to_cloud_a_second"] > 9
    assert tight["control"]["mean_s"] == pytest.approx(tight["plan"]["mean_s"], rel=0.01)
    assert tight["plan"]["mean_s"] > free["plan"]["mean_s"] and not tight["overloaded"]

    # The sites and the cloud can carry 210 requests a second of these 400.
    plan = planned(tmp_path, *two_sites((200, 0, 0)), cloud_capacity=10)
    assert plan["advice"]["plan"]["uncarried_share"] == pytest.approx(190 / 400, abs=0.01)
    assert "cannot be carried" in " ".join(words.cautions(plan))


def test_ways_over_a_router_share_its_link(tmp_path):
    sites = {"cores": 64, "storage_gb": [0, 0, 1], "cloud_latency_ms": 500}
    counts, today = np.full((24, 3, 1), 60 * 80), np.array([[0], [0], [1]])
    links = {"from": [*"abr"], "to": [*"rrc"], "mbps": [1000, 1000, 100]}
    plan = planned(
        tmp_path, sites, {"cpu_ms": 5, "task_kb": 125}, counts, today, links, multi_hop=True
    )
    assert 70 < 80 * weights_of(plan)[0, :2, 0, 2].sum() < 100


def test_a_second_replica_stays_unless_fewer_are_allowed(tmp_path):
    sites, services, counts, _, links = two_sites((30, 30, 0.1))
    tables = (sites | {"storage_gb": 2}, services, counts, np.array([[1, 0, 1], [0, 1, 1]]), links)
    safe, fast = planned(tmp_path, *tables), planned(tmp_path, *tables, keep_replicas=1)
    held = [sum("s2" in x for x in plan["deployment"].values()) for plan in (safe, fast)]
    assert held[0] == 2 > held[1]
    assert "These lose their second replica: 's2'." in words.cautions(fast)
    losses = fast["site_losses"]
    assert losses["without_s"].keys() == losses["today"]["without_s"].keys() == {*"ab"}
    assert "Today it is" in " ".join(words.findings(fast))


@pytest.mark.parametrize("seed", range(20))
def test_changes_fit_at_every_step_and_remove_only_when_nothing_can_start(seed):
    rng = np.random.default_rng(seed)
    today, wanted = (
        np.array([rng.permutation(6) < rng.integers(2, 4) for _ in "abcd"]) for _ in "12"
    )
    network = tt.Network(*[[1] * 6] * 3, [3] * 4, [1] * 4, np.ones((4, 4)), [1] * 4, 1)
    for at in _safe_order(network, today.copy(), wanted):
        assert not today[at] or not (wanted & ~today)[today.sum(1) < 3].any()
        today[at] ^= True
        assert network.fits(today).all()
    assert (today == wanted).all()


@pytest.mark.slow
@pytest.mark.parametrize("rates", [[[15, 2.5, 0.125]] * 2, [[22, 4, 0.5], [3, 10, 0.5]]])
def test_the_report_agrees_with_haproxy_and_processes_that_share_a_core(rates, tmp_path):
    """Each site is one real core. It needs a machine with nothing else to do."""
    rng, work_ms, seconds = np.random.default_rng(0), [40, 8, 120], 120
    counts = np.broadcast_to(60 * np.array(rates), (24, 2, 3)).round()
    sites = {"cores": 1, "storage_gb": 3, "cloud_latency_ms": 2000}
    tables = (
        sites,
        {"cpu_ms": work_ms, "task_kb": 0},
        counts,
        np.ones((2, 3)),
        {"latency_ms": 0.1},
    )
    said = planned(tmp_path, *tables, out=tmp_path / "out")["advice"]["plan"]
    listens, ports = [next(PORTS), next(PORTS)], np.reshape([next(PORTS) for _ in range(6)], (2, 3))
    rows = (
        f"{'ab'[m]},s{j},{HOST}:{x},{HOST}:{listens[m]}\n" for (m, j), x in np.ndenumerate(ports)
    )
    (tmp_path / "at.csv").write_text(
        f"site,service,address,listen\n,,{HOST}:{next(PORTS)},\n" + "".join(rows)
    )
    run(
        "export",
        tmp_path / "out",
        "--to=haproxy",
        "--endpoints",
        tmp_path / "at.csv",
        "--out",
        tmp_path / "x",
    )

    def timed(site, service, work):
        start = time.monotonic()
        assert get(listens[site], f"s{service}", f"/work/{work * work_ms[service]}") == "x"
        return time.monotonic() - start

    asked = np.repeat(np.arange(6), np.round(seconds * np.ravel(rates)).astype(int))
    works, jobs = rng.exponential(1, len(asked)), []
    with contextlib.ExitStack() as stack:
        for (m, _), port in np.ndenumerate(ports):
            stack.enter_context(backend(int(port), "x", sorted(os.sched_getaffinity(0))[m]))
        for site, port in zip("ab", listens, strict=True):
            stack.enter_context(proxy("haproxy", tmp_path / "x", f"sites/{site}.cfg", port))
        pool, start = stack.enter_context(ThreadPoolExecutor(200)), time.monotonic()
        moments = np.sort(rng.uniform(0, seconds, len(asked)))
        for moment, pair, work in zip(
            moments, rng.permutation(asked), works / works.mean(), strict=True
        ):
            time.sleep(max(start + moment - time.monotonic(), 0))
            jobs.append(pool.submit(timed, *divmod(pair, 3), work))
        delay_s = [job.result() for job in jobs]
    measured = {"mean_s": np.mean(delay_s), "p95_s": np.percentile(delay_s, 95)}
    print(measured, said)
    assert {name: said[name] for name in measured} == pytest.approx(measured, rel=0.15)
