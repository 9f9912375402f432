"""Sweeps on other processes, and on a real Dask cluster on loopback."""

import json
import multiprocessing
import os
import re
import signal
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest
from conftest import ROOT
from distributed import Client, LocalCluster
from logs import as_text, requests
from servers import HOST, PORTS, until

from ttosc_jax import reproduce, sweep
from ttosc_jax.studies.sweeps import executors, points, store

GRID = {"cpu_ghz": [20, 30, 40, 50]}
RIVALS = {"seeds": 0, "baselines": ["popularity", "cloud"], "quiet": True}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "threads_per_worker": 1,
        "memory_limit": 0,
    }
    with (
        LocalCluster(
            n_workers=2, local_directory=tmp_path_factory.mktemp("dask"), **options
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_killed_worker_loses_no_point_and_counts_none_twice(client, tiny, tmp_path, monkeypatch):
    stored, put, killed = [], store.Store.put, []
    monkeypatch.setattr(
        store.Store, "put", lambda self, *x: stored.append(store.digest(x[0])) or put(self, *x)
    )
    pids = client.run(os.getpid)

    def kill_one_at_work():
        while not (busy := [worker for worker, stacks in client.call_stack().items() if stacks]):
            time.sleep(0.05)
        os.kill(pids[busy[0]], signal.SIGKILL)
        killed.append(busy[0])

    threading.Thread(target=kill_one_at_work, daemon=True).start()
    table = sweep(tiny, GRID, scheduler=client.scheduler.address, out=tmp_path, **RIVALS)
    assert killed[0] not in client.nthreads()
    assert (
        len(stored) == len(set(stored)) == len(list(tmp_path.glob("points/*"))) == len(table) == 8
    )
    assert table["delay_s"].tolist() == pytest.approx(
        sweep(tiny, GRID, **RIVALS)["delay_s"].tolist()
    )


@pytest.mark.slow
def test_workers_train_on_a_log_that_they_cannot_read(client, tiny, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # the workers stay where they were started
    (tmp_path / "only here.csv").write_text(as_text(requests()), "utf-8")
    config = tiny.replace(trace="only here.csv", episodes=2)
    there, here = (sweep(config, seeds=1, executor=x, quiet=True) for x in (client, None))
    assert there["delay_s"].tolist() == pytest.approx(here["delay_s"].tolist(), rel=1e-3)


@pytest.mark.slow
def test_the_workers_that_the_docs_start_each_have_a_core_to_themselves(tiny, tmp_path):
    page, port = (ROOT / "docs" / "sweeps.md").read_text(), next(PORTS)
    scheduler, workers = re.search(r"(dask scheduler .*)\n((?s:.*)\ndone)", page).groups()
    script = (
        f"{scheduler} --port {port} --no-dashboard --dashboard-address {HOST}:0 &\n{workers}\nwait"
    )
    script = script.replace("HOST", HOST).replace("8786", str(port))
    script = script.replace(
        "dask worker", f"dask worker --host {HOST} --dashboard-address {HOST}:0"
    )
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    options = {"env": os.environ | {"PATH": path}, "cwd": tmp_path, "start_new_session": True}
    with subprocess.Popen(["bash", "-c", script], **options) as shell:
        try:
            with Client(address := f"tcp://{HOST}:{port}", set_as_default=False) as client:
                until(lambda: len(client.nthreads()) == len(os.sched_getaffinity(0)))
                cores = client.run(os.sched_getaffinity, 0).values()
                assert sorted(map(tuple, cores)) == [(x,) for x in sorted(os.sched_getaffinity(0))]
                assert len(sweep(tiny, GRID, scheduler=address, **RIVALS)) == 8
        finally:
            os.killpg(shell.pid, signal.SIGKILL)


def test_a_failed_point_is_named_and_the_others_are_kept(tiny, tmp_path, monkeypatch):
    compute = points._baseline
    with ThreadPoolExecutor(2) as pool:
        monkeypatch.setattr(
            points, "_baseline", lambda p: compute(p) if p.policy == "cloud" else 1 / 0
        )
        with pytest.raises(ChildProcessError, match=r"4 of 8 .* popularity on 2 cells.*by zero"):
            sweep(tiny, GRID, executor=pool, out=tmp_path, **RIVALS)
        kept = [
            json.loads(path.read_text())["point"]["policy"] for path in tmp_path.glob("points/*")
        ]
        assert kept == ["cloud"] * 4
        monkeypatch.setattr(
            points, "_baseline", lambda p: 1 / 0 if p.policy == "cloud" else compute(p)
        )
        assert sweep(tiny, GRID, executor=pool, out=tmp_path, **RIVALS)["delay_s"].notna().all()


def test_a_bad_executor_or_address_is_refused(tiny, tmp_path, monkeypatch, capsys):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as forking:
        for given, message in (
            ({"executor": "tcp://127.0.0.1:1"}, "An address goes in scheduler"),
            ({"executor": forking}, "spawn"),
            ({"executor": forking, "scheduler": "x"}, "not both"),
        ):
            with pytest.raises(ValueError, match=message):
                sweep(tiny, **given, **RIVALS)
    monkeypatch.setattr(executors, "CONNECT_S", 0.3)
    monkeypatch.setattr("ttosc_jax.configure_jax", lambda cache: None)
    with socket.socket() as unheard:
        unheard.bind(("127.0.0.1", 0))
        flags = [
            "--scheduler",
            "tcp://{}:{}".format(*unheard.getsockname()),
            "--out",
            str(tmp_path),
        ]
        assert reproduce.main(flags) == 2
    assert "No Dask scheduler answers at 'tcp://127.0.0.1" in capsys.readouterr().err
