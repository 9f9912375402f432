"""HAProxy, Prometheus and the controller as child processes, which all end with their stack."""

import contextlib
import json
import os
import shutil
import socket
import subprocess
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from ttosc_jax.core.errors import InputError
from ttosc_jax.operations.export.haproxy import CHECKED, DEFAULTS
from ttosc_jax.studies.benchmarks.live.scenario import SERVICES, SITES
from ttosc_jax.studies.benchmarks.live.servers import CLOUD, HOST

QUERY = "haproxy_backend_http_requests_total"
# All proxies have one thread, since so many share the cores.
ONE_THREAD = "global\n    nbthread 1\n"
# A refused connection counts at once, so that its request is tried elsewhere.
REFUSED = "observe layer4 error-limit 1 on-error mark-down"


def program(name: str) -> str:
    if found := shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), "/usr/sbin"])):
        return found
    raise InputError(f"The live benchmark needs {name}: apt-get install {name}")


def free_ports(count: int) -> Iterator[int]:
    """Below the range from which the system numbers connections, so that they stay free."""
    for port in range(10_000 + os.getpid() * 211 % 20_000, 32_768):
        with contextlib.suppress(OSError):
            socket.create_server((HOST, port)).close()
            yield port
            if not (count := count - 1):
                return


@contextlib.contextmanager
def child(arguments: Sequence[Any], folder: Path, log: str) -> Iterator[subprocess.Popen]:
    with (folder / log).open("ab") as file:
        process = subprocess.Popen([*map(str, arguments)], stdout=file, stderr=file, cwd=folder)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def prometheus(folder: Path, port: int, targets: dict[str, int]) -> Any:
    """It scrapes each site's port, and labels what it finds there with the site."""
    each = [{"targets": [f"{HOST}:{x}"], "labels": {"site": site}} for site, x in targets.items()]
    job = {"job_name": "proxies", "scrape_interval": "250ms", "static_configs": each}
    job["metric_relabel_configs"] = [
        {"source_labels": ["__name__"], "regex": QUERY, "action": "keep"}
    ]
    (folder / "prometheus.yml").write_text(json.dumps({"scrape_configs": [job]}))
    flags = [
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=metrics",
        f"--web.listen-address={HOST}:{port}",
    ]
    return child([program("prometheus"), *flags], folder, "prometheus.log")


def rival_config(
    site: int, listen: int, ports: dict[tuple[int, int], int], spill_at: int | None
) -> str:
    """Local first, and the next server once one has `spill_at` requests; or least connections."""
    lines = [ONE_THREAD, DEFAULTS, "frontend ttosc_in", f"    bind {HOST}:{listen}"]
    lines.append("    use_backend %[req.hdr(host)]")
    for j, service in enumerate(SERVICES):
        lines += [f"backend {service}", f"    balance {'first' if spill_at else 'leastconn'}"]
        for n in ((site + step) % len(SITES) for step in range(len(SITES))):
            limit = f" maxconn {spill_at}" if spill_at else ""
            lines.append(f"    server {SITES[n]} {HOST}:{ports[n, j]} {CHECKED} {REFUSED}{limit}")
        lines.append(f"    server cloud {HOST}:{ports[CLOUD]}{'' if spill_at else ' backup'}")
    return "\n".join(lines) + "\n"
