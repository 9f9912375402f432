"""Running proxies, through their admin sockets: what their health checks say, and their updates."""

import contextlib
import http.client
import json
import os
import re
import socket
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ttosc_jax.operations.export import envoy, haproxy, health
from ttosc_jax.operations.export.routes import STREAM, Routes, Target
from ttosc_jax.support.labels import label

COMMANDS_AT_ONCE, TIMEOUT_S = 50, 3
# Envoy takes a new cluster only after a round of health checks.
PATIENCE_S = health.TIMEOUT_S + 2


class Server(NamedTuple):
    """A line of HAProxy's `show servers state`."""

    weight: int
    disabled: bool
    up: bool


class Proxy:
    """A site's. Any method raises `OSError` if the proxy cannot be reached."""

    def __init__(self, target: Target, site: str, folder: Path) -> None:
        self._target, self._site, self._folder = target, site, folder

    def verdicts(self, replicas: list[tuple[str, str]]) -> list[bool | None]:
        """For each site and service, whether it passes the checks. None if it is not checked."""
        raise NotImplementedError

    def follow(self, routes: Routes) -> str | None:
        """Returns once the proxy routes so, with advice if it needs an operator too."""
        raise NotImplementedError

    def in_use(self) -> tuple[str, set[str]] | None:
        """Its process, and each SERVICE/SITE with anything under way. None if it cannot tell."""
        return None

    def _ask(self, request: str) -> str:
        with self._connected() as connection:
            connection.sendall(request.encode())
            with connection.makefile(errors="replace") as stream:
                return stream.read().strip()

    @contextlib.contextmanager
    def _connected(self) -> Iterator[socket.socket]:
        opened = os.open(self._folder, os.O_RDONLY)
        # The path of a socket may have only about 100 bytes.
        short = Path(f"/proc/self/fd/{opened}")
        path = (short if short.is_dir() else self._folder) / haproxy.file_of(self._site, "sock")
        try:
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(TIMEOUT_S)
                connection.connect(str(path))
                yield connection
        finally:
            os.close(opened)


class HAProxy(Proxy):
    def verdicts(self, replicas: list[tuple[str, str]]) -> list[bool | None]:
        # With an older file it may be checking older addresses.
        servers = self._servers() if self._is_current() else {}
        found = (servers.get(f"{label(service)}/{label(site)}") for site, service in replicas)
        return [None if server is None or server.disabled else server.up for server in found]

    def follow(self, routes: Routes) -> str | None:
        weights, estimates = dict[str, int](), dict[str, int]()
        for service in routes.services:
            state = haproxy.backend(routes, self._site, service, self._target)
            weights |= {f"{label(service)}/{name}": x for name, x in state.weights.items()}
            estimates |= state.estimates
        commands = [*self._map_commands(estimates), *self._server_commands(weights)]
        for first in range(0, len(commands), COMMANDS_AT_ONCE):
            if complaint := self._ask(";".join(commands[first:][:COMMANDS_AT_ONCE]) + "\n"):
                raise OSError(f"{complaint.splitlines()[0]} Reload it with its new file")
        return None if self._is_current() else "has a new file. Reload it, to use all of that."

    def in_use(self) -> tuple[str, set[str]] | None:
        rows = (line.split(",") for line in self._ask("show stat -1 4 -1\n").splitlines()[1:])
        busy = {f"{x[0]}/{x[1].removesuffix(STREAM)}" for x in rows if x[4] != "0"}
        process = re.search(r"(?m)^Pid: (\d+)", self._ask("show info\n"))
        return (process[1], busy) if process else None

    def _is_current(self) -> bool:
        config = (self._folder / haproxy.file_of(self._site, "cfg")).read_text()
        found = re.search(r"(?mi)^description: (\w+)", self._ask("show info\n"))
        return bool(found and f"description {found[1]}\n" in config)

    def _servers(self) -> dict[str, Server]:
        rows = (line.split() for line in self._ask("show servers state\n").splitlines()[2:])
        return {f"{x[1]}/{x[3]}": Server(int(x[7]), bool(int(x[6]) & 1), x[5] != "0") for x in rows}

    def _map_commands(self, estimates: dict[str, int]) -> Iterator[str]:
        path = haproxy.file_of(self._site, "map")
        shown = self._ask(f"show map {path}\n")
        if shown.startswith("Unknown map"):  # it was started with an older file
            return
        present = dict(line.split()[1:3] for line in shown.splitlines())
        for key, value in estimates.items():
            if present.get(key) != str(value):
                yield f"{'set' if key in present else 'add'} map {path} {key} {value}"

    def _server_commands(self, weights: dict[str, int]) -> Iterator[str]:
        """The largest weights go first, so that a service is never left without any."""
        servers = self._servers()
        for name in sorted(servers, key=lambda name: -weights.get(name, -1)):
            backend, _, server = name.partition("/")
            is_fixed = server == haproxy.BACKUP or server.endswith(STREAM)
            if is_fixed or f"{backend}/{haproxy.BACKUP}" not in servers:
                continue  # not one of ours to change
            used = name in weights or server == "cloud"
            if servers[name].weight != weights.get(name, 0):
                yield f"set server {name} weight {weights.get(name, 0)}"
            if servers[name].disabled == used:
                # Requests under way at a disabled server are still answered.
                yield f"set server {name} state {'ready' if used else 'maint'}"


class Envoy(Proxy):
    """One on another machine follows a shared folder, and is asked at the address it listens on."""

    def verdicts(self, replicas: list[tuple[str, str]]) -> list[bool | None]:
        passes = dict[tuple[str, str, int], bool]()
        with contextlib.suppress(ValueError, LookupError):
            for cluster in json.loads(self._get("/clusters?format=json"))["cluster_statuses"]:
                for each in cluster.get("host_statuses", ()):
                    if at := each["address"].get("socket_address"):
                        key = (cluster["name"], each.get("hostname", ""), at["port_value"])
                        failed = each["health_status"].get("failed_active_health_check")
                        passes[key] = passes.get(key, False) or not failed
        address = self._target.address
        return [passes.get((label(service), *address(site, service))) for site, service in replicas]

    def follow(self, routes: Routes) -> str | None:
        """It watches its files, so this only waits for it."""
        path = self._folder / envoy.watched_file(self._site, "Cluster")
        version, ends = json.loads(path.read_bytes())["version_info"], time.monotonic() + PATIENCE_S
        while True:
            stats = self._status()
            if f'"{version}"' in stats and "warming_clusters: 0" in stats:
                return None
            if label(self._site) not in re.findall(r'version_text: "(.*)\.', stats):
                raise ConnectionRefusedError("What answers there is not this site's proxy")
            if time.monotonic() > ends:
                raise OSError("It has not taken its new clusters yet")
            time.sleep(0.02)

    def _status(self) -> str:
        try:
            return self._get(envoy.STATUS)
        except (FileNotFoundError, ConnectionRefusedError):
            address = self._target.reached_at(self._site)
            with contextlib.closing(http.client.HTTPConnection(*address, TIMEOUT_S)) as connection:
                return _body(connection, "/", envoy.STATUS_HOST)

    def _get(self, path: str) -> str:
        admin = http.client.HTTPConnection("admin")
        with self._connected() as admin.sock:
            return _body(admin, path, "admin")


def _body(connection: http.client.HTTPConnection, path: str, host: str) -> str:
    try:
        connection.request("GET", path, headers={"Host": host})
        return connection.getresponse().read(2**26).decode(errors="replace")
    except http.client.HTTPException as error:
        raise OSError(f"Its answer broke off ({error!r})") from None


KINDS: dict[str, type[Proxy]] = {"haproxy": HAProxy, "envoy": Envoy}
