"""What real proxies make of an export: backups, queues, health, and Envoy's limits."""

import collections
import contextlib
import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from conftest import run
from servers import HOST, PORTS, answering, get, proxy, until

import ttosc_jax as tt
from ttosc_jax import export
from ttosc_jax.inputs.endpoints import Address, Endpoints
from ttosc_jax.operations.control.health import status
from ttosc_jax.operations.export.folder import rendered, write_changed
from ttosc_jax.operations.export.health import Check
from ttosc_jax.operations.export.routes import Routes, Target

KINDS = ("haproxy", "envoy")


def plan_of(shares, services=("maps",)):
    """Sites a and b both run maps, at 50 ms a request. They are 20 ms apart, and the cloud 400."""
    network = {"cells": ["a", "b"], "services": services, "cpu_ghz": [20, 20], "cloud_ghz": 10}
    network |= {"task_mbit": [0], "task_gcycles": [1], "link_mbps": [[9, 9], [9, 9]]}
    network |= {
        "latency_ms": [[0, 20], [20, 0]],
        "cloud_mbps": [9, 9],
        "cloud_latency_ms": [300] * 2,
    }
    routing = [
        {"site": "a", "service": "maps", "to": to, "share": share, "tasks_per_slot": 0}
        for to, share in shares.items()
    ]
    deployment = {"a": ["maps"], "b": ["maps"]}
    return {"format": 1, "slot_seconds": 60, "network": network} | {
        "deployment": deployment,
        "routing": routing,
    }


class Site:
    """The export for site a."""

    def __init__(self, folder, kind, shares, *flags, hosts=None):
        self.ports, self.listen = {node: next(PORTS) for node in ("a", "b", "")}, next(PORTS)
        rows = (f"{x},{(hosts or {}).get(x, HOST)}:{port}\n" for x, port in self.ports.items())
        (folder / "at.csv").write_text("site,address\n" + "".join(rows))
        (folder / "plan.json").write_text(json.dumps(plan_of(shares)))
        flags += ("--endpoints", folder / "at.csv", "--listen", f"{HOST}:{self.listen}")
        assert (
            export.main([*map(str, (folder, "--to", kind, "--out", folder / "out", *flags))]) == 0
        )
        self.kind, self.file = (
            kind,
            folder / "out" / "sites" / ("a.json" if kind == "envoy" else "a.cfg"),
        )

    @contextlib.contextmanager
    def running(self, **replies):
        with contextlib.ExitStack() as stack:
            stack.enter_context(answering(self.ports[""], replies.pop("cloud", "cloud")))
            for node, reply in replies.items():
                stack.enter_context(answering(self.ports[node], reply))
            yield stack.enter_context(
                proxy(self.kind, self.file.parents[1], self.file, self.listen)
            )

    def answers(self, count=30):
        return collections.Counter(get(self.listen, "maps") for _ in range(count))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shares", [{"a": 1}, {"a": 0.9, None: 0.1}])
def test_a_replica_without_a_share_backs_another_up_before_the_cloud(kind, shares, tmp_path):
    site = Site(tmp_path, kind, shares)
    with contextlib.ExitStack() as first:
        first.enter_context(answering(site.ports["a"], "a"))
        with site.running(b="b"):
            until(lambda: "a" in site.answers())
            assert "b" not in site.answers()
            first.close()
            assert set(site.answers()) <= {"b", "cloud"}
            until(lambda: site.answers(200)["b"] >= 200 * shares["a"] - 20 * (None in shares), 15)


def test_haproxy_sends_each_request_where_it_should_be_answered_soonest(tmp_path):
    site, held, go = (
        Site(tmp_path, "haproxy", {"a": 1}, "--balance", "queues"),
        [],
        threading.Event(),
    )

    def holding(name):
        return lambda x: (x.path == "/" or (held.append(name), go.wait(30)), (200, name))[-1]

    replies = {name: holding(name) for name in ("a", "b", "cloud")}
    with site.running(**replies), ThreadPoolExecutor(20) as pool:
        for sent in range(1, 12):
            pool.submit(get, site.listen, "maps", "/work")
            until(lambda sent=sent: len(held) == sent)
        go.set()
    # One more costs 50, 145, 240 and 335 ms at a, and 20 more at b. Then the cloud's 400 are less.
    assert held == ["a", "b"] * 4 + ["cloud"] * 3


def test_envoy_avoids_the_replica_with_a_queue(tmp_path):
    site, go = (
        Site(tmp_path, "envoy", {"a": 0.6, "b": 0.4}, "--balance", "queues"),
        threading.Event(),
    )
    with (
        site.running(a=lambda x: (x.path == "/" or go.wait(30), (200, "a"))[-1], b="b"),
        ThreadPoolExecutor(99) as pool,
    ):
        time.sleep(0.5)
        jobs = [
            (pool.submit(get, site.listen, "maps", "/work"), time.sleep(0.01))[0] for _ in range(99)
        ]
        go.set()
    assert 0 < [job.result() for job in jobs].count("a") < 30


@pytest.mark.parametrize("kind", KINDS)
def test_all_agree_on_a_replica_that_is_slow_and_particular(kind, tmp_path):
    site, checks = Site(tmp_path, kind, {"a": 0.5, "b": 0.5}, "--health-path", "/up"), []

    def particular(request):
        if request.path != "/up":
            return 200, "a"
        time.sleep(1.2)
        checks.append(None)
        good = request.request_version == "HTTP/1.1" and request.headers["Host"] == "maps"
        return 204 if good else 400, ""

    with site.running(a=particular, b=lambda request: (503 if request.path == "/up" else 200, "b")):
        until(lambda: len(checks) >= 2)
        until(lambda: set(site.answers()) == {"a"}, 10)
        check = Check("maps", "/up", range(200, 400))
        assert [status(Address(HOST, site.ports[node]), check) for node in "ab"] == [204, 503]


@pytest.mark.parametrize(
    ("kind", "line"),
    [
        ("haproxy", 'haproxy_backend_http_requests_total{proxy="maps"} 30'),
        ("envoy", 'envoy_cluster_upstream_rq_total{envoy_cluster_name="maps"} 30'),
    ],
)
def test_a_proxy_serves_its_metrics_and_nothing_else_there(kind, line, tmp_path):
    site = Site(tmp_path, kind, {"a": 1}, "--metrics", f"{HOST}:{(port := next(PORTS))}")
    with site.running(a="a", b="b"):
        site.answers()
        assert line in (text := get(port, path="/metrics")).splitlines()
        assert 'cluster_name="ttosc_admin"' not in text
        assert get(port, path="/config_dump") in (404, 503)


@pytest.mark.slow
def test_envoy_refuses_none_of_2500_requests_at_once(tmp_path):
    site, all_there = Site(tmp_path, "envoy", {None: 1}), threading.Barrier(2500, timeout=25)
    with (
        site.running(cloud=lambda _: (all_there.wait(), (200, "x"))[-1]),
        ThreadPoolExecutor(2500) as pool,
    ):
        assert set(pool.map(get, [site.listen] * 2500, ["maps"] * 2500)) == {"x"}


def test_a_name_with_several_addresses_keeps_its_weight_in_envoy(tmp_path):
    site = Site(tmp_path, "envoy", {"a": 0.5, "b": 0.5}, hosts={"b": "b.test"})
    addresses = [f"127.0.0.{n}" for n in (2, 3, 4)]

    def resolve():
        with contextlib.suppress(OSError):
            while True:
                query, client = server.recvfrom(512)
                question = query[12 : query.index(b"\0", 12) + 5]
                found = addresses * question.endswith(b"\0\1\0\1")
                head = query[:2] + b"\x85\x80\0\1" + len(found).to_bytes(2) + bytes(4)
                records = (b"\xc0\x0c\0\1\0\1\0\0\0\x3c\0\4" + socket.inet_aton(x) for x in found)
                server.sendto(head + question + b"".join(records), client)

    with contextlib.ExitStack() as stack:
        server = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        server.bind((HOST, 0))
        threading.Thread(target=resolve, daemon=True).start()
        resolver = {
            "@type": "type.googleapis.com/envoy.extensions.network.dns_resolver.cares.v3."
            "CaresDnsResolverConfig",
            "resolvers": [
                {"socket_address": {"address": HOST, "port_value": server.getsockname()[1]}}
            ],
        }
        ours = {"name": "envoy.network.dns_resolver.cares", "typed_config": resolver}
        config = json.loads(site.file.read_text())
        for cluster in config["static_resources"]["clusters"]:
            cluster["typed_dns_resolver_config"] = ours
        site.file.write_text(json.dumps(config))
        for address in addresses:
            stack.enter_context(answering(site.ports["b"], "b", address))
        stack.enter_context(site.running(a="a"))
        until(lambda: "b" in site.answers(), 10)
        assert site.answers(200)["b"] == pytest.approx(100, abs=5)


def test_envoy_watches_two_files_however_many_services_there_are(tmp_path):
    listen, cloud = next(PORTS), Address(HOST, next(PORTS))
    endpoints = Endpoints("", {(site, ""): cloud for site in ("", "a", "b")}, {}, {})
    target = Target("envoy", endpoints, Address(HOST, listen), None, "x", "x", 1, applied=True)
    plan = plan_of({None: 1}, ["maps", *(f"s{n}" for n in range(200))])
    write_changed(tmp_path, rendered(Routes.of(plan), target))
    with answering(cloud.port, "x"), proxy("envoy", tmp_path, "sites/a.json", listen) as envoy:
        assert get(listen, "s199") == "x"
        held = []
        for path in Path(f"/proc/{envoy.pid}/fd").iterdir():
            with contextlib.suppress(OSError):
                held.append(path.readlink().name)
        assert 2 <= held.count("anon_inode:inotify") <= 3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("status", [404, 503])
def test_a_read_that_a_replica_refuses_is_answered_elsewhere(kind, status, tmp_path):
    site = Site(tmp_path, kind, {"a": 1})
    with site.running(a=lambda x: (200 if x.path == "/" else status, "a"), b="b"):
        until(lambda: get(site.listen, "maps") == "a")
        assert {get(site.listen, "maps", "/x") for _ in range(30)} <= {"b", "cloud"}


@pytest.mark.parametrize("kind", KINDS)
def test_a_cloud_that_had_errors_is_still_asked(kind, tmp_path):
    site = Site(tmp_path, kind, {None: 1})
    with site.running(cloud=lambda x: (500 if x.path == "/bad" else 200, "cloud")):
        assert [get(site.listen, "maps", "/bad") for _ in range(30)] == [500] * 30
        assert set(site.answers()) == {"cloud"}


@pytest.mark.parametrize("kind", KINDS)
def test_a_backend_learns_who_the_client_is(kind, tmp_path):
    def told(request):
        each = (request.headers.get_all(f"X-Forwarded-{x}", []) for x in ("For", "Proto"))
        return 200, repr([x.replace(" ", "") for values in each for x in values])

    site = Site(tmp_path, kind, {"a": 1})
    with site.running(a=told, cloud=told):
        # For a client on loopback, Envoy gives the machine's own address.
        client = HOST if kind == "haproxy" else get(site.listen, "maps").split("'")[1]
        assert Address(client, 1).is_ip
        for host in ("maps", "unplanned"):
            assert get(site.listen, host) == repr([client, "http"])
        behind_tls = {"X-Forwarded-For": "192.0.2.7", "X-Forwarded-Proto": "https"}
        assert get(site.listen, "maps", **behind_tls) == repr([f"192.0.2.7,{client}", "https"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_service_is_matched_as_the_log_and_the_table_know_it(kind, tmp_path):
    paths = ["/maps/1", "/caf%C3%A9?x", "/", "/it's/x", "/shop/cart", "/api/v1"]
    times = [f"01/Mar/2026:10:{minute:02}:00 +0000" for minute in range(40)]
    lines = (
        f'192.0.2.1 - - [{t}] "GET {x} HTTP/1.1" 200 1 "-" "-"\n' for t in times for x in paths
    )
    (tmp_path / "a.log").write_text("".join(lines))
    (tmp_path / "sites.csv").write_text("name,cores,storage_gb\na,4,9")
    rows = "maps,1,,\ncafé,1,,\n/,1,,\nit's,1,,\n"
    rows += "shop,1,https://Shop.example/; b.example,\napi,1,,/api/v1/*\nall,1,all.example,/"
    (tmp_path / "services.csv").write_text(f"name,size_gb,host,path\n{rows}", "utf-8")
    tables = {name: tmp_path / f"{name}.csv" for name in ("sites", "services")}
    config = tt.Config().replace(
        trace=tmp_path / "a.log", cell_from_file=True, compare=False, **tables
    )
    names = tt.make_plan(config, tmp_path / "plan", aim="all", slots_per_frame=2, quiet=True)[
        "network"
    ]["services"]
    ports, listen = {name: next(PORTS) for name in (*names, "")}, next(PORTS)
    rows = (f"{site},{name},{HOST}:{port}\n" for name, port in ports.items() for site in ("", "a"))
    (tmp_path / "at.csv").write_text("site,service,address\n" + "".join(rows), "utf-8")
    flags = ["--endpoints", tmp_path / "at.csv", "--listen", f"{HOST}:{listen}"]
    run("export", tmp_path / "plan", "--to", kind, *flags, "--out", tmp_path / "out")
    expected = {
        "any /maps": "maps",
        "any /maps/7?x": "maps",
        "any /mapsx": "other",
        "maps /x": "maps",
        "any /caf%C3%A9/x": "café",
        "any /?x": "/",
        "any /it%27s": "it's",
        "shop.example /shop/x": "shop",
        "b.example /maps": "maps",
        "any /shop/x": "other",
        "any /api/v1/x": "api",
        "any /api/v2": "other",
        "all.example /maps": "all",
    }
    with contextlib.ExitStack() as stack:
        for name, port in ports.items():
            stack.enter_context(answering(port, name or "other"))
        file = json.loads((tmp_path / "out" / "export.json").read_text())["files"]["a"]
        stack.enter_context(proxy(kind, tmp_path / "out", file, listen))
        assert {x: get(listen, *x.split()) for x in expected} == expected
