"""Envoy's config: a cluster for each service. Its priorities are the plan, spares, the cloud."""

import collections
import hashlib
import json
import socket
from typing import Any

from ttosc_jax.inputs.endpoints import Address
from ttosc_jax.operations.export import health
from ttosc_jax.operations.export.routes import STREAM, UNKNOWN, Routes, Target
from ttosc_jax.support.labels import label

MOST_WEIGHT = 1000
# In place of Envoy's 1,024 connections, waiting requests and requests, and its 3 retries.
MOST_AT_ONCE = 2**20
ADMIN = "ttosc_admin"
TYPES = "type.googleapis.com/envoy"
EXTENSIONS = f"{TYPES}.extensions"
# A controller asks for this host, to learn which clusters the proxy has. It shows nothing else.
STATUS_HOST, STATUS = "ttosc-status.invalid", "/stats?filter=cds.version_text|warming_clusters"
# A request that reached no replica is tried at the next priority, or else at another endpoint.
RETRIES = {
    "retry_on": "connect-failure,refused-stream,reset-before-request",
    "num_retries": health.RETRIES,
    "host_selection_retry_max_attempts": 5,
    "retry_host_predicate": [
        {
            "name": "envoy.retry_host_predicates.previous_hosts",
            "typed_config": {
                "@type": f"{EXTENSIONS}.retry.host.previous_hosts.v3.PreviousHostsPredicate"
            },
        }
    ],
    "retry_priority": {
        "name": "envoy.retry_priorities.previous_priorities",
        "typed_config": {
            "@type": f"{EXTENSIONS}.retry.priority.previous_priorities.v3.PreviousPrioritiesConfig",
            "update_frequency": 1,
        },
    },
}
# One that only reads is tried again after a bad answer too.
READ_RETRIES = RETRIES | {
    "retry_on": "connect-failure,refused-stream,reset,retriable-status-codes",
    "retriable_status_codes": [*health.RETRIED],
}
READS = {"name": ":method", "string_match": {"safe_regex": {"regex": "GET|HEAD"}}}
STREAMS = (
    {"name": "upgrade", "present_match": True},
    {"name": "accept", "string_match": {"contains": "text/event-stream"}},
)


def files(routes: Routes, target: Target, site: str) -> dict[str, str]:
    hosts = _hosts(routes, target)
    clusters = [_cluster(routes, target, site, service) for service in routes.services]
    clusters += [_renamed(x, x["name"] + STREAM) for x in clusters] if target.by_queue else []
    if cloud := target.endpoints.find(None, ""):
        clusters.append(_plain_cluster(UNKNOWN, [_group({cloud: 1}, cloud)]))
    if target.applied:
        root = {"prefix": "/", "headers": [{"name": ":path", "string_match": {"exact": "/"}}]}
        only = [{"match": root, "route": {"cluster": ADMIN, "prefix_rewrite": STATUS}}]
        hosts.append({"name": ADMIN, "domains": [STATUS_HOST], "routes": only})
    listeners = [_listener("ttosc", target.listen_at(site), hosts)]
    whole: dict[str, Any] = {"node": {"id": label(site), "cluster": "ttosc"}}
    if metrics := target.metrics_at(site):
        route = {"cluster": ADMIN, "prefix_rewrite": "/stats/prometheus"}
        only = [{"match": {"path": "/metrics"}, "route": route}]
        hosts = [{"name": ADMIN, "domains": ["*"], "routes": only}]
        listeners.append(_listener("ttosc_exporter", metrics, hosts))
    if metrics or target.applied:
        # The admin interface can stop the proxy, so only its owner reaches it, through a file.
        admin = {"pipe": {"path": f"sites/{label(site)}.sock", "mode": 0o600}}
        group = {"lb_endpoints": [{"endpoint": {"address": admin}}]}
        clusters.append(_plain_cluster(ADMIN, [group]) | {"type": "STATIC"})
        # Or they would count as services.
        hidden = [{"prefix": f"cluster.{ADMIN}."}, {"contains": f"{STREAM}."}]
        whole["stats_config"] = {"stats_matcher": {"exclusion_list": {"patterns": hidden}}}
        whole["admin"] = {"address": admin}
    documents = {}
    if target.applied:
        # Each watched file takes an inotify instance, of which a user has 128.
        whole["dynamic_resources"] = sources = {}
        for source, kind, resources in (
            ("cds_config", "Cluster", clusters),
            ("lds_config", "Listener", listeners),
        ):
            path, typed = watched_file(site, kind), f"{TYPES}.config.{kind.lower()}.v3.{kind}"
            digest = hashlib.sha256(json.dumps(resources).encode()).hexdigest()[:16]
            documents[path] = {
                "version_info": f"{label(site)}.{digest}",
                "resources": [{"@type": typed} | resource for resource in resources],
            }
            sources[source] = {"path_config_source": {"path": path}, "resource_api_version": "V3"}
    else:
        whole["static_resources"] = {"listeners": listeners, "clusters": clusters}
    documents[f"sites/{label(site)}.json"] = whole
    return {path: json.dumps(document, indent=1) + "\n" for path, document in documents.items()}


def watched_file(site: str, kind: str) -> str:
    return f"sites/{label(site)}.{kind.lower()}s.json"


def _hosts(routes: Routes, target: Target) -> list[dict[str, Any]]:
    """Each host has its own routes, and then those that hold for any."""
    by_host = collections.defaultdict[str, list](list)
    for match in routes.matches:
        key = (
            "prefix" if not match.path else "path" if match.path == "/" else "path_separated_prefix"
        )
        found = _routes({key: match.path or "/"}, label(match.service), target.by_queue)
        by_host[match.host or "*"] += found
    if target.endpoints.find(None, ""):
        by_host["*"] += _routes({"prefix": "/"}, UNKNOWN, False, RETRIES)
    whole = {match.host for match in routes.matches if not match.path} | {"*"}
    others = by_host.get("*", [])
    return [
        {"name": name, "domains": [name], "routes": own + others * (name not in whole)}
        for name, own in by_host.items()
    ]


def _routes(
    match: dict[str, str], cluster: str, has_twin: bool, reading: Any = READ_RETRIES
) -> list[dict[str, Any]]:
    def route(headers: list[Any], name: str, retries: Any, silent_s: int) -> dict[str, Any]:
        times = {"timeout": "0s", "idle_timeout": f"{silent_s}s"}
        action = {"cluster": name, **times, "retry_policy": retries}
        return {"match": match | {"headers": headers}, "route": action}

    return [
        *(route([x], cluster + STREAM * has_twin, reading, health.TUNNEL_S) for x in STREAMS),
        route([READS], cluster, reading, health.STREAM_S),
        route([], cluster, RETRIES, health.STREAM_S),
    ]


def _renamed(cluster: dict[str, Any], name: str) -> dict[str, Any]:
    assigned = cluster["load_assignment"] | {"cluster_name": name}
    return cluster | {"name": name, "load_assignment": assigned}


def _listener(name: str, address: Address, hosts: list[dict[str, Any]]) -> dict[str, Any]:
    router = {"@type": f"{EXTENSIONS}.filters.http.router.v3.Router"}
    manager = {
        "@type": f"{EXTENSIONS}.filters.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": name,
        "strip_any_host_port": True,
        "use_remote_address": True,
        # Only a program on this machine, such as one that ends TLS, can reach a loopback address.
        "xff_num_trusted_hops": int(address.is_loopback),
        "request_headers_timeout": "60s",
        "upgrade_configs": [{"upgrade_type": "websocket"}],
        "route_config": {"virtual_hosts": hosts},
        "http_filters": [{"name": "envoy.filters.http.router", "typed_config": router}],
    }
    chain = [{"name": "envoy.filters.network.http_connection_manager", "typed_config": manager}]
    bound = _socket(_resolved(address))
    return {"name": name, "address": bound, "filter_chains": [{"filters": chain}]}


def _plain_cluster(name: str, groups: list[dict[str, Any]]) -> dict[str, Any]:
    limits = ("max_connections", "max_pending_requests", "max_requests", "max_retries")
    return {
        "name": name,
        "type": "STRICT_DNS",
        "dns_lookup_family": "V4_PREFERRED",
        "connect_timeout": "2s",
        "circuit_breakers": {"thresholds": [dict.fromkeys(limits, MOST_AT_ONCE)]},
        "load_assignment": {"cluster_name": name, "endpoints": groups},
    }


def _cluster(routes: Routes, target: Target, site: str, service: str) -> dict[str, Any]:
    planned, cloud = collections.Counter[Address](), target.address(None, service)
    for node, weight in (weights := routes.weights(site, service, MOST_WEIGHT)).items():
        planned[target.address(node, service)] += weight
    others = (target.address(node, service) for node in routes.spares(site, service, weights))
    # An address can have only one priority.
    spares = {address: 1 for address in others if address not in (*planned, cloud)}
    levels = filter(None, [planned, spares, {} if cloud in planned else {cloud: 1}])
    groups = [
        _group(part, cloud) | {"priority": priority, "locality": {"zone": f"{priority}-{number}"}}
        for priority, level in enumerate(levels)
        for number, part in enumerate(_parts(level))
    ]
    cluster = _plain_cluster(label(service), groups)
    # As a rule a priority keeps all requests while any of it is healthy. Where that would favour
    # the cloud over a spare replica, the next priority gets exactly the weight that failed.
    factor = 100 if cloud in planned and spares else 10**7
    policy = {"overprovisioning_factor": factor, "weighted_priority_health": True}
    cluster["load_assignment"]["policy"] = policy
    return cluster | {
        # With unequal weights, each is divided by its endpoint's requests under way, plus one.
        "lb_policy": "LEAST_REQUEST" if target.by_queue else "ROUND_ROBIN",
        "health_checks": [_check(routes.check(service, target))],
        "outlier_detection": {
            # The cloud can be taken out too, so a 500, which a client may provoke, does not count.
            "consecutive_gateway_failure": health.ERRORS,
            "enforcing_consecutive_gateway_failure": 100,
            "enforcing_consecutive_5xx": 0,
            "interval": "1s",
            "base_ejection_time": "2s",
            "max_ejection_time": "10s",
            "max_ejection_percent": 99,
            "enforcing_success_rate": 0,
        },
        "ignore_health_on_host_removal": True,
        "common_lb_config": {
            # With nothing left, all are tried.
            "healthy_panic_threshold": {"value": 1},
            "update_merge_window": "0s",
            "locality_weighted_lb_config": {},
        },
    }


def _parts(weights: dict[Address, int]) -> list[dict[Address, int]]:
    """Each address of a name gets the name's whole weight. So each name is a locality apart."""
    numeric = {address: weight for address, weight in weights.items() if address.is_ip}
    named = [{address: weight} for address, weight in weights.items() if not address.is_ip]
    return [numeric, *named] if numeric else named


def _group(weights: dict[Address, int], cloud: Address) -> dict[str, Any]:
    def endpoint(address: Address, weight: int) -> dict[str, Any]:
        found: dict[str, Any] = {"address": _socket(address)}
        if address == cloud:  # the last resort is always tried
            found["health_check_config"] = {"disable_active_health_check": True}
        return {"endpoint": found, "load_balancing_weight": weight}

    endpoints = [endpoint(*entry) for entry in weights.items()]
    return {"lb_endpoints": endpoints, "load_balancing_weight": sum(weights.values())}


def _check(check: health.Check) -> dict[str, Any]:
    expected = [{"start": check.statuses.start, "end": check.statuses.stop}]
    return dict.fromkeys(("interval", "no_traffic_interval"), f"{health.INTERVAL_S}s") | {
        "timeout": f"{health.TIMEOUT_S}s",
        "unhealthy_threshold": 1,
        "healthy_threshold": 1,
        "http_health_check": {
            "path": check.path,
            "host": check.host,
            "expected_statuses": expected,
        },
    }


def _resolved(address: Address) -> Address:
    if address.is_ip:
        return address
    try:
        return address._replace(host=str(min(socket.getaddrinfo(address.host, None))[4][0]))
    except (OSError, UnicodeError) as error:
        raise OSError(f"Envoy needs an IP address for {address.host!r}, but: {error}") from None


def _socket(address: Address) -> dict[str, Any]:
    return {"socket_address": {"address": address.host, "port_value": address.port}}
