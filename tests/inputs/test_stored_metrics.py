"""Real servers, filled beforehand with counters of known traffic."""

import base64
import json
import subprocess
import time
import urllib.request
from urllib.parse import urlencode

import pytest
from logs import read
from servers import HOST, PORTS, get, program, running, until

# The password "pä ss:1".
HASH = "$2b$04$ZMc/EB6i1cKborzekjm9tuAFhlYur6dL4UQbM.7wuOlcqBWgEbPre"
SCRAPE_S, RATE = 5, 50


def samples(end):
    """Each series takes 3,000 requests a minute, for half an hour."""
    for time_s in range(0, 1801, SCRAPE_S):
        # It is reset twice a minute, and so is no lower at a minute's end than at its start.
        yield "resets", RATE * ((time_s - 1) % 30 + 1), end - 1800 + time_s
        if not 600 < time_s < 840:
            yield "outage", 10**6 + RATE * time_s, end - 1800 + time_s


def lines(end, unit):
    rows = sorted(samples(end), key=lambda row: row[::2])
    return "".join(f'n_total{{site="a",service="{x}"}} {n} {at * unit}\n' for x, n, at in rows)


@pytest.fixture(scope="module")
def prometheus(tmp_path_factory):
    folder, port, end = tmp_path_factory.mktemp("stored"), next(PORTS), int(time.time()) // 60 * 60
    (folder / "samples").write_text(lines(end, 1) + "# EOF\n")
    fill = [program("promtool"), "tsdb", "create-blocks-from", "openmetrics", "samples", "data"]
    subprocess.run(fill, cwd=folder, check=True, capture_output=True)
    (folder / "prometheus.yml").write_text("{}")
    (folder / "web.yml").write_text(json.dumps({"basic_auth_users": {"me": HASH}}))
    flags = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        "--web.config.file=web.yml",
    ]
    command = [program("prometheus"), f"--web.listen-address={HOST}:{port}", *flags]
    with running(command, port, cwd=folder):
        until(lambda: get(port, path="/-/ready") == 401)
        yield f"http://{HOST}:{port}", end


@pytest.fixture
def signed_in(monkeypatch, tmp_path):
    (tmp_path / "password").write_text("pä ss:1\n", "utf-8")
    monkeypatch.setenv("PROMETHEUS_USER", "me")
    monkeypatch.setenv("PROMETHEUS_PASSWORD_FILE", str(tmp_path / "password"))


@pytest.mark.parametrize("query", ["n_total", 'sum by (site, service) (n_total{site=~"a|[}]"})'])
def test_resets_within_a_slot_and_a_short_outage_lose_nothing(prometheus, signed_in, query):
    trace = read(None, prometheus=prometheus[0], query=query, since="2h")
    # The first value of the series that is reset is from the minute before.
    assert trace.counts[-30:].ravel().tolist() == [3000] * 60


@pytest.mark.parametrize(
    ("query", "gives"), [('n_total{service="outage"}', None), ("rate(n_total[1m])", "rate")]
)
def test_a_saved_reply_gives_the_same_counts(prometheus, signed_in, saved, query, gives):
    url, end = prometheus
    form = urlencode({"query": query, "start": end - 840, "end": end, "step": 60})
    proof = {"Authorization": "Basic " + base64.b64encode("me:pä ss:1".encode()).decode()}
    with urllib.request.urlopen(
        urllib.request.Request(f"{url}/api/v1/query_range?{form}", None, proof)
    ) as reply:
        traces = [read(saved(reply.read()), query_gives=gives)]
    traces.append(read(None, prometheus=url, query=query, since="2h"))
    saved_counts, live = (
        x.counts[
            (x.times_s(60) >= end - 840) & (x.times_s(60) < end), 0, x.services.index("outage")
        ]
        for x in traces
    )
    assert saved_counts.tolist() == live.tolist() == [3000] * 14


def test_a_window_without_a_unit_is_in_seconds(prometheus, signed_in):
    query = 'increase(n_total{service="outage"}[120])'
    trace = read(None, prometheus=prometheus[0], query=query, since="2h")
    assert trace.counts[3:8].ravel().tolist() == [3000] * 5


def test_without_the_password_it_says_where_that_goes(prometheus):
    with pytest.raises(ValueError, match=r"401.*PROMETHEUS_PASSWORD"):
        read(None, prometheus=prometheus[0], query="n_total")


@pytest.mark.slow
def test_victoria_metrics_gives_its_last_half_minute_too(tmp_path):
    port = next(PORTS)
    command = [program("victoria-metrics"), f"-httpListenAddr={HOST}:{port}", "-storageDataPath=x"]
    with running(command, port, cwd=tmp_path):
        content = lines(int(time.time()), 1000).encode()
        urllib.request.urlopen(f"http://{HOST}:{port}/api/v1/import/prometheus", content).close()
        until(lambda: get(port, path="/internal/force_flush") == "")
        until(lambda: "n_total" in get(port, path="/api/v1/label/__name__/values"))
        trace = read(None, prometheus=f"http://{HOST}:{port}", query="n_total", since="2h")
    assert trace.counts.sum(0)[0, trace.services.index("outage")] == 1800 * RATE
