"""HAProxy's config: a backend for each service.

Rules choose the server of a request's first try: the one that should answer soonest, or under
`--balance weights` the next in turn, if that is up. HAProxy's own balancing only serves retries. It
always has the cloud to choose, so a retry never goes to the server that has just failed.
"""

import hashlib
import re
from typing import NamedTuple

from ttosc_jax.inputs.endpoints import Address
from ttosc_jax.operations.export import health
from ttosc_jax.operations.export.estimates import Estimate
from ttosc_jax.operations.export.matching import Match
from ttosc_jax.operations.export.routes import STREAM, UNKNOWN, Node, Routes, Target
from ttosc_jax.support.labels import label

MOST_WEIGHT = 256
# Estimates are whole microseconds. No request waits this long.
NEVER = 10**12
# Steps of the golden ratio around a circle meet each arc as often as its length says.
CIRCLE, GOLDEN = 65_536, 40_503
BACKUP = "cloud_backup"
IS_STREAM = "{ req.hdr(upgrade) -m found } || { req.hdr(accept) -m sub text/event-stream }"
DEFAULTS = f"""
defaults
    mode http
    balance roundrobin
    timeout connect 2s
    timeout http-request 60s
    timeout client {health.STREAM_S}s
    timeout server {health.STREAM_S}s
    timeout tunnel {health.TUNNEL_S}s
    timeout check {health.TIMEOUT_S}s
    retries {health.RETRIES}
    option redispatch 1
    default-server init-addr last,libc,none
"""
CHECKED = f"check inter {1000 * health.INTERVAL_S:.0f}ms fall 1 rise 1"
OBSERVED = f"observe layer7 error-limit {health.ERRORS} on-error mark-down"


class Backend(NamedTuple):
    """What the runtime API can change. Servers go by their names in the config."""

    weights: dict[str, int]  # of those in use; the others are disabled
    estimates: dict[str, int]  # by their keys in the site's map


def backend(routes: Routes, site: str, service: str, target: Target) -> Backend:
    weights, estimates = routes.weights(site, service, MOST_WEIGHT), {}
    weights |= dict.fromkeys(routes.spares(site, service, weights), 0)
    for node in dict.fromkeys((*weights, None)):
        # Without estimates of time: the fewest requests under way, and the cloud last.
        plain = Estimate(1e-6 * (node != site), 2e-6, 0) if node else Estimate(NEVER, 0, 0)
        idle_s, slope_s, free = (
            routes.estimates.of(site, service, node) if target.by_queue else plain
        )
        for key, x in (("idle", 1e6 * idle_s), ("slope", 1e6 * slope_s), ("free", free)):
            estimates[f"{label(service)}/{_server(node)}/{key}"] = round(min(x, NEVER))
    return Backend({_server(node): weight for node, weight in weights.items()}, estimates)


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
    listen, earlier = target.listen_at(site), "req.fhdr(x-forwarded-for)"
    # Only a program on this machine, such as one that ends TLS, can reach a loopback address.
    trusted = " unless { req.hdr(x-forwarded-proto) -m found }" * listen.is_loopback
    lines = [
        f"bind {_written(listen)}",
        _set("host", "req.hdr(host),field(1,:),lower"),
        _set("client", "src"),
        f'http-request set-var-fmt(txn.client) "%[{earlier}], %[src]" if {{ {earlier} -m found }}',
        "http-request set-header X-Forwarded-For %[var(txn.client)]",
        f"http-request set-header X-Forwarded-Proto http{trusted}",
        _set("stream", f"str({STREAM}) if {IS_STREAM}"),
        *(f"use_backend {label(x.service)} if {_condition(x)}" for x in routes.matches),
        *[f"default_backend {UNKNOWN}"] * bool(target.endpoints.find(None, "")),
    ]
    lines = ["frontend ttosc_in", *(f"    {line}" for line in lines)]
    if metrics := target.metrics_at(site):
        lines += ["", "frontend ttosc_exporter", f"    bind {_written(metrics)}"]
        lines.append("    http-request use-service prometheus-exporter if { path /metrics }")
    return lines


def _condition(match: Match) -> str:
    host = [f"{{ var(txn.host) -m str {match.host} }}"] * bool(match.host)
    # With a slash added, a prefix ends where a segment does.
    path = "path /" if match.path == "/" else f"path,concat(/) -m beg {match.path}/"
    return " ".join(host + [f"{{ {path} }}"] * bool(match.path))


def _backend(routes: Routes, target: Target, site: str, service: str, state: Backend) -> list[str]:
    # The runtime API changes the servers that there are, so a controller lists all.
    nodes = [
        node
        for node in (None, *(routes.sites if target.controlled else routes.serving[service]))
        if (target.controlled or _server(node) in state.weights or node is None)
        and target.endpoints.find(node, service)
    ]
    host, path, good = routes.check(service, target)
    lines = [
        "option httpchk",
        f"http-check send meth GET uri {path} ver HTTP/1.1 hdr Host {host}",
        f"http-check expect status {good[0]}-{good[-1]}",
        f"retry-on conn-failure empty-response {' '.join(map(str, health.RETRIED))}",
        "http-request disable-l7-retry unless METH_GET",
    ]

    def estimate(name: str, key: str) -> str:
        key = f"{label(service)}/{name}/{key}"
        if target.applied:
            return f"str({key}),map_str_int({file_of(site, 'map')},{NEVER})"
        return f"int({state.estimates.get(key, NEVER)})"

    for name in map(_server, nodes):
        up = f"if {{ srv_is_up({name}) }}"
        is_over = "{ var(txn.over) -m int gt 0 }"
        is_less = " { var(txn.cost),sub(txn.least) lt 0 }" * (name != "cloud")
        lines += [
            _set("cost", f"{estimate(name, 'idle')} {up}"),
            _set("over", f"{estimate(name, 'free')} {up}"),
            _set("over", f"srv_conn({name}),sub(txn.over) {up}"),
            _set(
                "cost",
                f"{estimate(name, 'slope')},mul(txn.over),add(txn.cost) {up} {is_over}",
            ),
            _set("to", f"str({name}) {up}{is_less}"),
            _set("least", f"var(txn.cost) if {{ var(txn.to) -m str {name} }}"),
        ]
    lines += [] if target.by_queue else _in_turn(service, nodes)
    lines.append("use-server %[var(txn.to),concat(,txn.stream)] if TRUE")
    for node in nodes:
        weight = state.weights.get(name := _server(node))
        unused = " disabled" * (weight is None and node is not None)
        address, check = _written(target.address(node, service)), f" {CHECKED} {OBSERVED}"
        lines.append(f"server {name} {address} weight {weight or 0}{unused}{check * bool(node)}")
        lines.append(f"server {name}{STREAM} {address} weight 0{f' track {name}' * bool(node)}")
    lines.append(f"server {BACKUP} {_written(target.address(None, service))} weight 1")
    return [f"backend {label(service)}", *(f"    {line}" for line in lines)]


def _in_turn(service: str, nodes: list[Node]) -> list[str]:
    """Rules that choose by the weights, which the runtime API may change at any time."""
    turn, names = f"proc.turn_{label(service).replace('-', '_')}", [*map(_server, nodes)]
    lines = [_set("all", "int(0)"), *(_set("all", f"srv_uweight({x}),add(txn.all)") for x in names)]
    lines.append(f"http-request set-var({turn}) var({turn},0),add({GOLDEN}),mod({CIRCLE})")
    lines.append(_set("point", f"var({turn}),mul(txn.all),div({CIRCLE})"))
    for name in names:
        inside = f"{{ var(txn.point) -m int ge 0 }} {{ srv_uweight({name}),sub(txn.point) gt 0 }}"
        lines.append(_set("to", f"str({name}) if {inside} {{ srv_is_up({name}) }}"))
        lines.append(_set("point", f"srv_uweight({name}),neg,add(txn.point)"))
    return lines


def _set(variable: str, value: str) -> str:
    return f"http-request set-var(txn.{variable}) {value}"


def _server(node: Node) -> str:
    return "cloud" if node is None else label(node)


def _written(address: Address) -> str:
    return f"{'ipv6@' * (':' in address.host)}{address.host}:{address.port}"
