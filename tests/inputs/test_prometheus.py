import collections
import contextlib
import json
import re
import shlex
import subprocess
import time
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pytest
from conftest import ROOT
from logs import read
from servers import HOST, PORTS, answering, get, program, running, until

import ttosc_jax as tt
from ttosc_jax import __main__ as commands
from ttosc_jax import describe
from ttosc_jax.inputs.series import client
from ttosc_jax.support.labels import label

NOW = 1_800_000_000


@pytest.mark.slow
def test_a_real_prometheus_gives_what_was_sent_across_a_reset_and_pages(tmp_path):
    counters, sent, scrapes = collections.Counter(), collections.Counter(), []
    target, port = next(PORTS), next(PORTS)

    def reply(request):
        if request.path != "/metrics":
            counters[request.headers["Host"], request.path[1:]] += 1
            return 200, "served"
        lines = [
            f'requests_total{{site="{a}",app="{b}"}} {n}\n' for (a, b), n in counters.copy().items()
        ]
        scrapes.append(None)
        return 200, "".join(lines), ("Content-Type", "text/plain; version=0.0.4")

    def scraped():
        before = len(scrapes)
        until(lambda: len(scrapes) > before + 2)

    job = {
        "job_name": "a",
        "scrape_interval": "100ms",
        "static_configs": [{"targets": [f"{HOST}:{target}"]}],
    }
    (tmp_path / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    command, rng = (
        [program("prometheus"), f"--web.listen-address={HOST}:{port}"],
        np.random.default_rng(0),
    )
    command += ["--config.file=prometheus.yml", "--storage.tsdb.path=data"]
    with answering(target, reply), running(command, port, cwd=tmp_path):
        scraped()
        for count in (600, 300):
            for _ in range(count):
                own = str(rng.choice(["north", "south"])), str(rng.choice(["maps", "chat"]))
                sent[own] += get(target, own[0], f"/{own[1]}") == "served"
                time.sleep(0.002)
            scraped()
            counters.update({own: -n for own, n in counters.items()})
            scraped()
        # That is 28,800 points, and the server refuses more than 11,000.
        asked = {"query": "requests_total", "since": "2h", "slot_seconds": 0.25}
        trace = read(None, prometheus=f"http://{HOST}:{port}", **asked)
        with pytest.raises(ValueError, match=r"refuses the query: 400.*parse error"):
            read(None, prometheus=f"http://{HOST}:{port}", query="sum(")
    totals = {
        (trace.cells[m], trace.services[j]): n for (m, j), n in np.ndenumerate(trace.counts.sum(0))
    }
    print(f"sent {dict(sent)}, read {totals}")
    assert totals == pytest.approx(sent, rel=0.01)
    assert "reset" in trace.summary()


@contextlib.contextmanager
def stand_in(series, faults=(), asked=None, name="n"):
    """`series` maps a site and a service to a function of the time. `faults` are answered first."""
    faults = list(faults)

    def reply(request):
        ([] if asked is None else asked).append(request.headers)
        if faults:
            return faults.pop(0)
        if "step" not in (form := dict(parse_qsl(urlsplit(request.path).query))):
            return 404, "It keeps no samples."
        times = np.arange(float(form["start"]), float(form["end"]) + 1e-4, float(form["step"]))
        result = [
            {
                "metric": {"__name__": name, "site": site, "service": service},
                "values": [[t, str(x)] for t in times if (x := value(t)) is not None],
            }
            for (site, service), value in series.items()
        ]
        return 200, json.dumps({"status": "success", "data": {"result": result}})

    with answering(next(PORTS), reply) as url:
        yield url


@pytest.fixture
def frozen(monkeypatch):
    monkeypatch.setattr("ttosc_jax.inputs.series.prometheus.time.time", lambda: NOW)
    monkeypatch.setattr(client, "FIRST_PAUSE_S", 0)


@pytest.mark.parametrize(
    ("query", "value", "counts"),
    [
        ("n", lambda t: None if -400 < t < -200 else "NaN" if t == -60 else t + 1e6, [60] * 10),
        ("n", lambda t: t + 1e6 if t < -270 else t + 271, [60] * 10),
        ("n", lambda t: None if t < -130 else t + 130, [10, 60, 60]),
        ("n", lambda t: None if t < -130 else t + 1e6, [60, 60]),
        ('rate(n{a="/*"}[5m])', lambda t: 0.5, [30] * 10),
        ('increase(n{a=~"x[1]"}[120])', lambda t: 8, [4] * 10),
        ("sum(increase(n[2m]))", lambda t: "+Inf" if t == -60 else 8, [4] * 8 + [0, 4]),
    ],
)
def test_gaps_resets_new_series_and_rates(frozen, monkeypatch, query, value, counts):
    monkeypatch.setattr(client, "PAGE_POINTS", 4)
    with stand_in({("a", "b"): lambda t: value(t - NOW)}) as url:
        assert read(None, prometheus=url, query=query, since="9m").counts.ravel().tolist() == counts


def test_a_counter_of_a_crashing_process_is_read_once_it_is_known_as_one(frozen):
    series = {("a", "b"): lambda t: (t - NOW - 1) % 120 + 1}
    with stand_in(series) as url, stand_in(series, name="n_total") as named:
        with pytest.raises(ValueError, match="falls too often"):
            read(None, prometheus=url, query="n", since="19m")
        for given in ({"prometheus": url, "query_gives": "counter"}, {"prometheus": named}):
            assert read(None, query="n", since="19m", **given).counts.ravel().tolist() == [60] * 20


def test_a_count_over_another_window_than_the_slot_is_pointed_out(frozen):
    with stand_in({("a", "b"): lambda t: 5}) as url, pytest.warns(UserWarning, match="spans 5m"):
        read(None, prometheus=url, query="2 * increase(n[5m])", query_gives="count")


def test_a_proxys_labels_stand_for_the_names_in_the_tables(frozen, tmp_path, capsys):
    (tmp_path / "services.csv").write_text("name,size_gb\nCafé,1\nsix,1\n", "utf-8")
    series = {("a", label("Café")): lambda t: t, ("a", "six"): lambda t: 2 * t}
    with stand_in(series) as url:
        flags = ["--prometheus", url, "--query", "n", "--since", "9m", "--json"]
        assert describe.main([*flags, "--services", str(tmp_path / "services.csv")]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["services"], found["totals"]) == (["Café", "six"], [[600, 1200]])


def error(status, text):
    return status, json.dumps({"status": "error", "error": text})


@pytest.mark.parametrize(
    ("faults", "message", "calls"),
    [
        ([error(503, "busy")] * 9, "in 4 attempt.*busy", 4),
        ([error(401, "bad token s3cret")], r"bad token \*\*\*.*PROMETHEUS_TOKEN", 1),
        ([(302, "", ("Location", "/elsewhere"))], "302", 1),
        ([(200, "<html>")], "does not answer as Prometheus", 1),
        ([(200, '{"data": {"result": []}}')], "no series", 1),
    ],
)
def test_faults_are_named_without_the_token(frozen, monkeypatch, faults, message, calls):
    monkeypatch.setenv("PROMETHEUS_TOKEN", "s3cret")
    with stand_in({}, faults, asked := []) as url, pytest.raises(ValueError, match=message):
        read(None, prometheus=url, query="n")
    assert [headers["Authorization"] for headers in asked] == ["Bearer s3cret"] * calls


def test_a_partial_answer_is_asked_for_again_and_never_used(frozen):
    partial = 200, '{"isPartial": true, "data": {"result": []}}'
    with stand_in({("a", "b"): lambda t: t}, [partial] * 5) as url:
        with pytest.raises(ValueError, match="isPartial"):
            read(None, prometheus=url, query="n")
        assert set(read(None, prometheus=url, query="n").counts.ravel()) == {60}


def test_a_tenant_is_named_and_a_password_is_never_repeated(frozen, monkeypatch):
    for name, value in {"USER": "me", "PASSWORD": "s3cret", "TENANT": "team-1"}.items():
        monkeypatch.setenv(f"PROMETHEUS_{name}", value)
    fault = error(401, "s3cret is bWU6czNjcmV0")
    with stand_in({}, [fault], asked := []) as url, pytest.raises(ValueError, match=r"\* is \*"):
        read(None, prometheus=url, query="n")
    assert (asked[0]["Authorization"], asked[0]["X-Scope-OrgID"]) == (
        "Basic bWU6czNjcmV0",
        "team-1",
    )


def test_passing_faults_and_warnings(frozen):
    partial = 200, '{"warnings": ["a store is down"], "data": {"result": []}}'
    faults = [error(429, "later"), error(422, "would load too many samples"), partial]
    with (
        stand_in({("a", "b"): lambda t: t}, faults) as url,
        pytest.warns(UserWarning, match="store"),
    ):
        assert set(read(None, prometheus=url, query="n").counts.ravel()) == {60}


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"prometheus": "http://me:pw@a"}, "without a password"), ({"since": "7"}, "no duration")],
)
def test_bad_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        tt.Config().replace(**{"prometheus": "http://a", "query": "n"} | settings)


def demand(sites, services):
    pairs = [(site, service) for site in sites for service in services]
    return {own: lambda t, n=n: t * (1 + n % 5) // 20 for n, own in enumerate(pairs)}


def test_a_run_keeps_its_demand_and_not_the_token(tiny, tmp_path, monkeypatch):
    (tmp_path / "token").write_text("s3cret\n")
    monkeypatch.setenv("PROMETHEUS_TOKEN_FILE", str(tmp_path / "token"))
    with stand_in(demand("ab", "tuvwxyz"), asked=(asked := [])) as url:
        config = tiny.replace(prometheus=url, query="n", since="119m", episodes=2, baselines=[])
        run = tt.run_training(config, tmp_path / "run", quiet=True)
    assert asked[0]["Authorization"] == "Bearer s3cret"
    assert not any(b"s3cret" in x.read_bytes() for x in run.path.rglob("*") if x.is_file())
    assert tt.evaluate_policies(run, quiet=True)["lower_bound_s"] == run.results["lower_bound_s"]
    with pytest.raises(ValueError, match="--prometheus again"):
        tt.evaluate_policies(run, slot_seconds=30)


def test_the_commands_of_the_operators_page_run(tiny, tmp_path, monkeypatch):
    page = (ROOT / "docs" / "operating.md").read_text()
    monkeypatch.chdir(tmp_path)
    # The tiny config stands in for the default one, and JAX is running already.
    monkeypatch.setattr(
        "ttosc_jax.cli.flags.Config", type("Tiny", (tt.Config,), {"__new__": lambda _: tiny})
    )
    monkeypatch.setattr("ttosc_jax.configure_jax", lambda **_: None)
    for name, text in re.findall(r"`(\w+\.\w+)`:\n\n```\w+\n(.*?)```", page, re.S):
        (tmp_path / name).write_text(text)
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.S)).replace("\\\n", "")
    # The page's addresses are not ours to probe.
    monkeypatch.setattr("ttosc_jax.operations.control.health.status", lambda *_: 200)
    with stand_in(demand(["north", "south"], ["maps", "chat", "scan"])) as url:
        lines = [
            shlex.split(x, True) for x in script.replace("http://localhost:9090", url).splitlines()
        ]
        ours = [line for line in lines if line[:1] == ["ttosc"] and line[1] != "bench"]
        for line in ours:
            monkeypatch.setattr("sys.argv", line + ["--frames", "1"] * (line[1] == "control"))
            assert commands.main() == 0, line
    assert [line[1] for line in ours] == ["describe", "plan", "export", "control"]
    proxies = re.findall(r"\(cd (\S+) && haproxy (.*)\)", script)
    assert len(proxies) == 2
    for folder, flags in proxies:
        assert not subprocess.call([program("haproxy"), "-c", *flags.split()], cwd=folder)
