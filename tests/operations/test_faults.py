"""Faults and changes of plan under load, with real proxies and only the flags that are required."""

import collections
import contextlib
import http.client
import json
import shutil
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from controlled import SLOT, Bench
from servers import HOST, answering, backend, get, program, running, under_open_load, until

from ttosc_jax.cli import control

pytestmark = pytest.mark.filterwarnings("ignore:.*has rows for a service")
KINDS = ("haproxy", "envoy")


def bench_of(tiny, folder, kind, monkeypatch, today="a,t\nb,t\na,u"):
    """With the options that the command makes of its required flags."""
    bench = Bench(tiny, folder, kind, "static")
    (folder / "sites").write_text("name,storage_gb,cores\na,2,4\nb,2,4\n")
    (folder / "today").write_text(f"site,service\n{today}")
    pin(folder, "a;b")
    rows = (f"{60 * (SLOT + n)},{x},{y},600\n" for n in range(-3, 99) for x in "ab" for y in "tu")
    (folder / "trace").write_text("time,site,service,count\n" + "".join(rows))
    rows = (
        f"{m},{j},{x.host}:{x.port}\n" for (m, j), x in bench.target.endpoints.addresses.items()
    )
    (folder / "at").write_text("site,service,address\n" + "".join(rows))

    def keep(options, target, *_):
        bench.options, bench.target = options, target

    monkeypatch.setattr("ttosc_jax.operations.control.loop.control", keep)
    monkeypatch.setattr(control, "start_jax", lambda *_: None)
    flags = [f"--{x}={folder / x}" for x in ("sites", "services", "trace", "today", "out")]
    flags += [f"--endpoints={folder / 'at'}", f"--listen={HOST}:{bench.listen}", "--apply"]
    assert control.main([*flags, "--to", kind, "--slots-per-frame=3", "--policy=last_frame"]) == 0
    return bench


def pin(folder, sites):
    rows = f"t,1,5,1,{sites},{len(sites.split(';'))}\nu,1,5,1,a,1\n"
    (folder / "services").write_text(f"name,size_gb,cpu_ms,task_kb,pinned,max_replicas\n{rows}")


def started(bench, stack, folder=None):
    """Site a's proxy, by the command that the export names."""
    name, *flags = json.loads((bench.out / "export.json").read_text())["start"]["a"]
    stack.enter_context(running([program(name), *flags], bench.listen, cwd=folder or bench.out))


def websocket(port, host):
    client = socket.create_connection((HOST, port), 30)
    upgrade = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Key: " + "x" * 22 + "=="
    client.sendall(f"GET /socket HTTP/1.1\r\nHost: {host}\r\n{upgrade}\r\n\r\n".encode())
    assert client.recv(999).startswith(b"HTTP/1.1 101")
    return client


def echoes(client):
    client.sendall(b"x")
    return client.recv(1) == b"x"


def stream(port, host, seconds):
    with contextlib.closing(http.client.HTTPConnection(HOST, port)) as connection:
        connection.request("GET", f"/stream/{seconds}", headers={"Host": host})
        return connection.getresponse().read()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("stream_s", "changes"), [(10, 2), pytest.param(180, 10, marks=pytest.mark.slow)]
)
def test_no_request_fails_and_no_stream_is_cut(
    tiny, tmp_path, monkeypatch, kind, stream_s, changes
):
    bench = bench_of(tiny, tmp_path, kind, monkeypatch)
    with contextlib.ExitStack() as stack:
        replicas = {}

        def start(pair):
            replicas[pair] = stack.enter_context(backend(bench.ports[pair], pair[0] or "cloud"))

        def shares():
            seen = collections.Counter(get(bench.listen, "t", "/ask") for _ in range(200))
            return [seen[x] / 200 for x in ("a", "b", "cloud")]

        for pair in bench.ports:
            start(pair)
        (controller := bench.controller()).tick(SLOT)
        started(bench, stack)
        until(lambda: get(bench.listen, "u") == get(bench.listen, "t") == "a")
        lasting = stack.enter_context(websocket(bench.listen, "u"))
        streamed = stack.enter_context(ThreadPoolExecutor()).submit(
            stream, bench.listen, "u", stream_s
        )

        before = shares()
        with contextlib.ExitStack() as idle:
            for _ in range(100):
                idle.enter_context(websocket(bench.listen, "t"))
            assert shares() == pytest.approx(before, abs=0.02)

        answers = stack.enter_context(under_open_load(bench.listen, "t"))

        def since(moment):
            """Of the requests that have had a second to end."""
            return {x for sent, x in answers if moment < sent < time.monotonic() - 1}

        for fault, cure in (
            (signal.SIGKILL, None),
            (signal.SIGUSR1,) * 2,
            (signal.SIGSTOP, signal.SIGCONT),
        ):
            replicas["a", "t"].send_signal(fault)
            allowed_s = 7 if fault == signal.SIGSTOP else 0.1
            struck = time.monotonic()
            time.sleep(allowed_s + 2.5)
            assert "b" in since(struck + allowed_s) <= {"b", "cloud"}, fault
            replicas["a", "t"].send_signal(cure) if cure else start(("a", "t"))
            until(lambda: shares()[0] > 0.9, 15)

        first = time.monotonic()
        moved = stack.enter_context(websocket(bench.listen, "t"))
        for number in range(changes):
            pin(tmp_path, site := "ba"[number % 2])
            controller.tick(slot := SLOT + 3 * (number + 1))

            def has_moved(slot=slot, site=site):
                controller.watch(slot)
                listed = json.loads((bench.out / "plan.json").read_text())["deployment"]
                for at in "ab":
                    is_running = replicas[at, "t"].poll() is None
                    if "t" in listed[at] and not is_running:
                        start((at, "t"))
                    elif "t" not in listed[at] and is_running:
                        replicas[at, "t"].kill()
                        replicas[at, "t"].wait()
                return shares()["ab".index(site)] == 1

            until(has_moved, 30)
            time.sleep(0.3)
        time.sleep(1)
        assert echoes(moved)  # its replica never drained for long enough
        assert streamed.result() == b"<>" and echoes(lasting)
        assert {"a", "b"} <= since(first) <= {"a", "b", "cloud"}
        # HAProxy tells that a replica is idle, so that need not wait for the whole drain.
        assert kind == "envoy" or until(
            lambda: has_moved() and replicas["b", "t"].poll() is not None
        )


@pytest.mark.parametrize("cloud_knows_the_root", [True, False])
def test_a_server_that_lacks_the_service_is_not_ready(
    tiny, tmp_path, monkeypatch, cloud_knows_the_root
):
    bench = bench_of(tiny, tmp_path, "haproxy", monkeypatch)
    with (
        answering(bench.ports["", "t"], lambda _: (200 if cloud_knows_the_root else 404, "")),
        answering(bench.ports["a", "t"], lambda _: (404, "")),
    ):
        (controller := bench.controller()).tick(SLOT)
    assert controller.memory.replicas.serving[0, 0] != cloud_knows_the_root


def test_an_envoy_elsewhere_has_to_confirm_its_routes(tiny, tmp_path, monkeypatch):
    bench, elsewhere = bench_of(tiny, tmp_path, "envoy", monkeypatch), tmp_path / "elsewhere"
    monkeypatch.setattr("ttosc_jax.operations.control.proxies.PATIENCE_S", 1)
    with contextlib.ExitStack() as stack:
        for pair in bench.ports:
            stack.enter_context(bench.serve(*pair))
        (controller := bench.controller()).tick(SLOT)
        shutil.copytree(bench.out, elsewhere)
        started(bench, stack, elsewhere)
        until(lambda: get(bench.listen, "t") == "a")
        assert get(bench.listen, "ttosc-status.invalid", "/?x&filter=.") == 404
        pin(tmp_path, "b")
        controller.tick(SLOT + 3)
        assert any("is not updated, so no replica is removed" in x for x in bench.said)
        assert controller.memory.replicas.idle_since[0, 0] == float("inf")

        shutil.copy(bench.out / "sites/a.clusters.json", tmp_path / "new")
        (tmp_path / "new").rename(elsewhere / "sites/a.clusters.json")
        until(lambda: get(bench.listen, "t") == "b")
        controller.tick(SLOT + 4)
        assert controller.memory.replicas.idle_since[0, 0] <= time.time()


def test_two_envoys_start_on_one_machine(tiny, tmp_path, monkeypatch):
    with contextlib.ExitStack() as stack:
        for name in "xy":
            (tmp_path / name).mkdir()
            bench = bench_of(tiny, tmp_path / name, "envoy", monkeypatch)
            stack.enter_context(answering(bench.ports["", "u"], name))
            bench.controller().tick(SLOT)
            started(bench, stack)
            assert get(bench.listen, "u") == name
