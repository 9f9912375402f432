"""Envoy: a cluster for each service, with weighted endpoints and the cloud at a lower priority."""

import collections
import json
import socket
from typing import Any

from ttosc_jax.inputs.endpoints import Address
from ttosc_jax.operations.export.routes import Routes, Target
from ttosc_jax.support.labels import host, label

MOST_WEIGHT = 1000
TYPES = "type.googleapis.com/envoy"
EXTENSIONS = f"{TYPES}.extensions"
# A request that could not connect is tried at another endpoint, and then at the next priority.
RETRIES = {
    "retry_on": "connect-failure",
    "num_retries": 3,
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


def files(routes: Routes, target: Target, site: str) -> dict[str, str]:
    watched, clusters = {}, []
    for service in routes.services:
        cluster, assignment = _cluster(target, service), _assignment(routes, target, site, service)
        if target.applied:
            path = f"sites/{label(site)}/{label(service)}.json"
            kind = {"@type": f"{TYPES}.config.endpoint.v3.ClusterLoadAssignment"}
            watched[path] = {"resources": [kind | assignment]}
            source = {"path_config_source": {"path": path}, "resource_api_version": "V3"}
            cluster |= {"type": "EDS", "eds_cluster_config": {"eds_config": source}}
        else:
            cluster |= {"type": "STRICT_DNS", "dns_lookup_family": "V4_PREFERRED"}
            cluster["load_assignment"] = assignment
        clusters.append(cluster)
    whole = {
        "node": {"id": label(site), "cluster": "ttosc"},
        "static_resources": {"listeners": [_listener(routes, target, site)], "clusters": clusters},
    }
    documents = watched | {f"sites/{label(site)}.json": whole}
    return {path: json.dumps(document, indent=1) + "\n" for path, document in documents.items()}


def _listener(routes: Routes, target: Target, site: str) -> dict[str, Any]:
    def served(service: str) -> dict[str, Any]:
        route = {"cluster": label(service), "timeout": "60s", "retry_policy": RETRIES}
        everything = [{"match": {"prefix": "/"}, "route": route}]
        return {"name": label(service), "domains": [host(service)], "routes": everything}

    router = {"@type": f"{EXTENSIONS}.filters.http.router.v3.Router"}
    manager = {
        "@type": f"{EXTENSIONS}.filters.network.http_connection_manager.v3.HttpConnectionManager",
        "stat_prefix": "ttosc",
        "strip_any_host_port": True,
        "route_config": {"virtual_hosts": list(map(served, routes.services))},
        "http_filters": [{"name": "envoy.filters.http.router", "typed_config": router}],
    }
    chain = [{"name": "envoy.filters.network.http_connection_manager", "typed_config": manager}]
    return {"address": _socket(target.listen_at(site), True), "filter_chains": [{"filters": chain}]}


def _cluster(target: Target, service: str) -> dict[str, Any]:
    check: dict[str, Any] = {"timeout": "2s", "interval": "1s", "no_traffic_interval": "1s"}
    check |= {"unhealthy_threshold": 2, "healthy_threshold": 1}
    if target.health_path:
        check["http_health_check"] = {"path": target.health_path, "host": host(service)}
    else:
        check["tcp_health_check"] = {}
    return {
        "name": label(service),
        "connect_timeout": "2s",
        "health_checks": [check],
        "ignore_health_on_host_removal": True,
        "common_lb_config": {"healthy_panic_threshold": {"value": 0}, "update_merge_window": "0s"},
        # By default only three retries may be under way.
        "circuit_breakers": {"thresholds": [{"max_retries": 1024}]},
    }


def _assignment(routes: Routes, target: Target, site: str, service: str) -> dict[str, Any]:
    weights, cloud = collections.Counter[Address](), target.address(None, service)
    for node, weight in routes.weights(site, service, MOST_WEIGHT).items():
        weights[target.address(node, service)] += weight

    def endpoint(address: Address, weight: int) -> dict[str, Any]:
        own: dict[str, Any] = {"address": _socket(address, target.applied)}
        if address == cloud:  # the last resort is always tried
            own["health_check_config"] = {"disable_active_health_check": True}
        return {"endpoint": own, "load_balancing_weight": weight}

    # An address can have only one priority.
    levels = [weights, *[{cloud: 1}] * (cloud not in weights)]
    return {
        "cluster_name": label(service),
        "endpoints": [
            {"priority": priority, "lb_endpoints": [endpoint(*own) for own in level.items()]}
            for priority, level in enumerate(levels)
        ],
        # So the next priority gets exactly the weight that failed.
        "policy": {"overprovisioning_factor": 100, "weighted_priority_health": True},
    }


def _socket(address: Address, needs_ip: bool) -> dict[str, Any]:
    name = address.host
    if needs_ip and not address.is_ip:
        try:
            name = str(min(socket.getaddrinfo(name, None))[4][0])
        except (OSError, UnicodeError) as error:
            raise OSError(f"Envoy needs an IP address for {name!r}, but: {error}") from None
    return {"socket_address": {"address": name, "port_value": address.port}}
