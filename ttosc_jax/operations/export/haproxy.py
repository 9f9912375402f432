"""HAProxy: a backend for each service, with the cloud as its backup."""

import os
import socket
from collections.abc import Iterator
from pathlib import Path

from ttosc_jax.inputs.endpoints import Address
from ttosc_jax.operations.export.routes import Node, Routes, Target
from ttosc_jax.support.labels import host, label

MOST_WEIGHT, COMMANDS_AT_ONCE, TIMEOUT_S = 256, 50, 3
DEFAULTS = """
defaults
    mode http
    balance roundrobin
    timeout connect 2s
    timeout client 60s
    timeout server 60s
    retries 3
    option redispatch 1
    default-server init-addr last,libc,none
"""
# A refused connection counts at once, so that its request is tried elsewhere.
CHECKED = "check inter 1s fall 2 rise 1 observe layer4 error-limit 1 on-error mark-down"


def files(routes: Routes, target: Target, site: str) -> dict[str, str]:
    lines = [
        "global",
        f"    stats socket unix@{_socket(site)} mode 600 level admin",
    ] * target.applied
    lines += [DEFAULTS, "frontend ttosc_in", f"    bind {_written(target.listen_at(site))}"]
    lines.append("    http-request set-var(txn.host) req.hdr(host),field(1,:),lower")
    lines += [
        f"    use_backend {label(name)} if {{ var(txn.host) -m str {host(name)} }}"
        for name in routes.services
    ]
    for service in routes.services:
        lines += ["", f"backend {label(service)}"]
        if target.health_path:
            lines.append("    option httpchk")
            lines.append(
                f"    http-check send meth GET uri {target.health_path} hdr Host {host(service)}"
            )
        servers = dict(_servers(routes, target, site, service))
        lines += _takeover([*servers])
        for node, weight in servers.items():
            server = f"{_server(node)} {_written(target.address(node, service))}"
            lines.append(
                f"    server {server} weight {weight} {CHECKED * (node is not None)}".rstrip()
            )
        lines.append(f"    server cloud_backup {_written(target.address(None, service))} backup")
    return {f"sites/{label(site)}.cfg": "\n".join(lines).lstrip() + "\n"}


def apply(
    routes: Routes, target: Target, site: str, folder: Path, fresh: list[tuple[str, str]]
) -> None:
    """Set the weights through the runtime API. Those that rise go first, so that some are left.

    The `fresh` replicas have just passed a check, so they need not wait for HAProxy's next one.
    """
    each = [
        (-weight, f"set server {label(service)}/{_server(node)} weight {weight}")
        for service in routes.services
        for node, weight in _servers(routes, target, site, service)
    ]
    commands = [f"set server {label(name)}/{label(node)} health up" for node, name in fresh]
    commands += [command for _, command in sorted(each)]
    opened = os.open(folder, os.O_RDONLY)
    # The path of a socket may have only about 100 bytes.
    short = Path(f"/proc/self/fd/{opened}")
    try:
        for first in range(0, len(commands), COMMANDS_AT_ONCE):
            with socket.socket(socket.AF_UNIX) as connection:
                connection.settimeout(TIMEOUT_S)
                connection.connect(str((short if short.is_dir() else folder) / _socket(site)))
                connection.sendall(f"{';'.join(commands[first:][:COMMANDS_AT_ONCE])}\n".encode())
                with connection.makefile(errors="replace") as stream:
                    if complaint := stream.read().strip():
                        raise OSError(f"{complaint.splitlines()[0]} Reload it with its new file")
    finally:
        os.close(opened)


def _servers(routes: Routes, target: Target, site: str, service: str) -> Iterator[tuple[Node, int]]:
    weights = routes.weights(site, service, MOST_WEIGHT)
    # The runtime API changes the servers that there are, so a controller lists all.
    for node in (*routes.sites, None) if target.controlled else weights:
        if target.endpoints.find(node, service):
            yield node, weights.get(node, 0)


def _takeover(nodes: list[Node]) -> list[str]:
    """Rules that give the cloud the share of the replicas that are down.

    HAProxy alone would spread it over the others, which may be nearly full. The weights are read
    for each request, since the runtime API changes them.
    """
    if len(nodes) == 1:
        return []
    lines = [f"    http-request set-var(txn.{name}) int(0)" for name in ("all", "down")]
    for node in nodes:
        weight = f"srv_uweight({_server(node)})"
        lines.append(f"    http-request set-var(txn.all) {weight},add(txn.all)")
        if node is not None:
            down = f"unless {{ srv_is_up({_server(node)}) }}"
            lines.append(f"    http-request set-var(txn.down) {weight},add(txn.down) {down}")
    return [*lines, "    use-server cloud_backup if { rand,mod(txn.all),sub(txn.down) lt 0 }"]


def _server(node: Node) -> str:
    return "cloud" if node is None else label(node)


def _socket(site: str) -> str:
    return f"sites/{label(site)}.sock"


def _written(address: Address) -> str:
    return f"{'ipv6@' * (':' in address.host)}{address.host}:{address.port}"
