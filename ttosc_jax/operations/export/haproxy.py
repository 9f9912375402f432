"""HAProxy's config: a backend for each service, which ends in the cloud.

Each backend works out which replica should answer soonest. Under `--balance queues` every request
goes there. Under `weights` only those do whose own replica is down.
"""

import hashlib
import re
from typing import NamedTuple

from ttosc_jax.inputs.endpoints import Address
from ttosc_jax.operations.export import health
from ttosc_jax.operations.export.routes import UNKNOWN, Node, Routes, Target
from ttosc_jax.support.labels import host, label

MOST_WEIGHT = 256
# Estimates are whole microseconds. No request waits this long.
NEVER = 10**12
DEFAULTS = f"""
defaults
    mode http
    balance roundrobin
    timeout connect 2s
    timeout client 60s
    timeout server 60s
    timeout check {health.TIMEOUT_S}s
    retries 3
    option redispatch 1
    default-server init-addr last,libc,none
"""
# A refused connection counts at once, so that its request is tried elsewhere.
CHECKED = (
    f"check inter {health.INTERVAL_S}s fall {health.FAILURES} rise 1 "
    "observe layer4 error-limit 1 on-error mark-down"
)


class Backend(NamedTuple):
    """What the runtime API can change. Servers go by their names in the config."""

    weights: dict[str, int]  # of those in use; the others are disabled
    estimates: dict[str, int]  # by their keys in the site's map


def backend(routes: Routes, site: str, service: str, target: Target) -> Backend:
    weights = routes.weights(site, service, MOST_WEIGHT)
    weights |= dict.fromkeys(routes.spares(site, service, weights), 0)
    # Without estimates of time: the fewest requests under way, and the cloud last.
    cloud_s = routes.estimates.cloud_s(site, service) if target.by_queue else NEVER
    times_s = {"cloud": cloud_s}
    for node in filter(None, weights):
        times_s[f"{label(node)}/idle"], times_s[f"{label(node)}/slope"] = (
            routes.estimates.replica_s(site, service, node)
            if target.by_queue
            else (1e-6 * (node != site), 2e-6)
        )
    return Backend(
        {_server(node): weight for node, weight in weights.items()},
        {f"{label(service)}/{key}": round(min(1e6 * x, NEVER)) for key, x in times_s.items()},
    )


def files(routes: Routes, target: Target, site: str) -> dict[str, str]:
    lines = [DEFAULTS, *_frontends(routes, target, site)]
    estimates = dict[str, int]()
    for service in routes.services:
        state = backend(routes, site, service, target)
        lines += ["", *_backend(routes, target, site, service, state)]
        estimates |= state.estimates
    if cloud := target.endpoints.find(None, ""):
        lines += ["", f"backend {UNKNOWN}", f"    server cloud {_written(cloud)}"]
    config = "\n".join(lines) + "\n"
    if not target.applied:
        return {file_of(site, "cfg"): config.lstrip()}
    top = [
        "global",
        f"    stats socket unix@{file_of(site, 'sock')} mode 600 level admin",
        f"    description {_fingerprint(config)}",
    ]
    return {
        file_of(site, "map"): "".join(f"{key} {value}\n" for key, value in estimates.items()),
        file_of(site, "cfg"): "\n".join([*top, config]),
    }


def file_of(site: str, ending: str) -> str:
    return f"sites/{label(site)}.{ending}"


def _fingerprint(config: str) -> str:
    """Of all that only a reload can change. A running proxy shows the one that it started with."""
    fixed = re.sub(r" weight \d+( disabled)?", "", config)
    return hashlib.sha256(fixed.encode()).hexdigest()[:16]


def _frontends(routes: Routes, target: Target, site: str) -> list[str]:
    lines = ["frontend ttosc_in", f"    bind {_written(target.listen_at(site))}"]
    lines.append("    http-request set-var(txn.host) req.hdr(host),field(1,:),lower")
    lines += [
        f"    use_backend {label(name)} if {{ var(txn.host) -m str {host(name)} }}"
        for name in routes.services
    ]
    if target.endpoints.find(None, ""):
        lines.append(f"    default_backend {UNKNOWN}")
    if metrics := target.metrics_at(site):
        lines += ["", "frontend ttosc_exporter", f"    bind {_written(metrics)}"]
        lines.append("    http-request use-service prometheus-exporter if { path /metrics }")
    return lines


def _backend(routes: Routes, target: Target, site: str, service: str, state: Backend) -> list[str]:
    # The runtime API changes the servers that there are, so a controller lists all.
    nodes = [
        node
        for node in (*(routes.sites if target.controlled else routes.serving[service]), None)
        if (target.controlled or _server(node) in state.weights)
        and target.endpoints.find(node, service)
    ]
    lines = []
    if target.health_path:
        request = f"meth GET uri {target.health_path} ver HTTP/1.1 hdr Host {host(service)}"
        good = health.GOOD_STATUS
        lines += ["option httpchk", f"http-check send {request}"]
        lines.append(f"http-check expect status {good[0]}-{good[-1]}")

    def estimate(key: str) -> str:
        key = f"{label(service)}/{key}"
        if target.applied:
            return f"str({key}),map_str_int({file_of(site, 'map')},{NEVER})"
        return f"int({state.estimates.get(key, NEVER)})"

    if replicas := [label(node) for node in nodes if node]:
        lines += [_set("least", estimate("cloud")), _set("to", "str(cloud_backup)")]
        for name in replicas:
            up = f"if {{ srv_is_up({name}) }}"
            lines += [
                _set("slope", f"{estimate(f'{name}/slope')} {up}"),
                _set("wait", f"srv_conn({name}),mul(txn.slope) {up}"),
                _set("cost", f"{estimate(f'{name}/idle')},add(txn.wait) {up}"),
                _set("to", f"str({name}) {up} {{ var(txn.cost),sub(txn.least) lt 0 }}"),
                _set("least", f"var(txn.cost) if {{ var(txn.to) -m str {name} }}"),
            ]
        lines += ["use-server %[var(txn.to)] if TRUE"] if target.by_queue else _takeover(nodes)
    for node in nodes:
        weight = state.weights.get(name := _server(node))
        unused = " disabled" * (weight is None and node is not None)
        address, check = _written(target.address(node, service)), f" {CHECKED}" * bool(node)
        lines.append(f"server {name} {address} weight {weight or 0}{unused}{check}")
    lines.append(f"server cloud_backup {_written(target.address(None, service))} backup")
    return [f"backend {label(service)}", *(f"    {line}" for line in lines)]


def _takeover(nodes: list[Node]) -> list[str]:
    """Rules that send just the share of the replicas that are down to the chosen server.

    HAProxy alone would spread it by weight: over the cloud too, and never over a spare replica. The
    weights are read for each request, since the runtime API changes them.
    """
    lines = [_set("all", "int(0)"), _set("down", "int(0)")]
    for node in nodes:
        weight = f"srv_uweight({_server(node)})"
        lines.append(_set("all", f"{weight},add(txn.all)"))
        if node is not None:
            lines.append(_set("down", f"{weight},add(txn.down) if !{{ srv_is_up({label(node)}) }}"))
    return [*lines, "use-server %[var(txn.to)] if { rand,mod(txn.all),sub(txn.down) lt 0 }"]


def _set(variable: str, value: str) -> str:
    return f"http-request set-var(txn.{variable}) {value}"


def _server(node: Node) -> str:
    return "cloud" if node is None else label(node)


def _written(address: Address) -> str:
    return f"{'ipv6@' * (':' in address.host)}{address.host}:{address.port}"
