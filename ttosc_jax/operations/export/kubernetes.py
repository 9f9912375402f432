"""Kubernetes: one cluster whose nodes are labelled by site, with a Gateway for each site."""

import collections
import ipaddress
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import yaml

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.endpoints import Address
from ttosc_jax.operations.export import health
from ttosc_jax.operations.export.matching import Match
from ttosc_jax.operations.export.routes import Node, Routes, Target
from ttosc_jax.support.labels import host, label

MOST_WEIGHT, MOST_BACKENDS, USUAL_PORT = 1000, 16, 8080
GATEWAYS = "gateway.networking.k8s.io/v1"
# The share of a site that pods may request. The rest is for the system and the gateway.
USABLE = 0.9
# A plan requests half of that, so that the next plan's pods can all start beside its own.
REQUESTED = USABLE / 2
# Requests and limits move in so many steps for each doubling, since any change restarts a pod.
REQUEST_STEPS, LIMIT_STEPS = 1, 4
# By this label, a rollout leaves the routes for later.
ROLE = "ttosc/role"
# It comes first in the folder, and no site's label begins with a digit.
NAMESPACE_FILE = "sites/0-namespace.yaml"


def files(routes: Routes, target: Target, site: str) -> dict[str, str]:
    objects = [_gateway(target, site)]
    for service in routes.cpu_ghz[site]:
        objects += _replica(routes, target, site, service)
    # The empty name stands for any request that is not planned.
    for service in (*routes.services, *[""] * bool(target.endpoints.find(None, ""))):
        weights = routes.weights(site, service, MOST_WEIGHT, MOST_BACKENDS)
        objects += [
            *_cloud(target, site, service),
            *_routes(routes, target, site, service, weights),
        ]
    return {f"sites/{label(site)}.yaml": _text(objects, target)}


def namespace_file(target: Target) -> dict[str, str]:
    found = {"apiVersion": "v1", "kind": "Namespace", "metadata": {"name": target.namespace}}
    return {NAMESPACE_FILE: yaml.dump(found, Dumper=_Quoted)} if target.namespace else {}


def to_the_cloud(routes: Routes, target: Target, services: set[str]) -> str:
    """Routes that need no replica of these `services`."""
    pairs = itertools.product(routes.sites, sorted(services))
    return _text([x for pair in pairs for x in _routes(routes, target, *pair, {None: 1})], target)


def in_the_way(routes: Routes) -> list[tuple[str, str]]:
    """The replicas that leave a site whose memory cannot hold them beside the plan's."""
    leaving = [
        (x["site"], x["service"])
        for x in routes.plan.get("changes") or ()
        if x["action"] == "remove"
    ]
    taken_gb = collections.defaultdict[str, float](float)
    for site, service in leaving:
        taken_gb[site] += _memory_gb(routes, site, service)
    return [pair for pair in leaving if taken_gb[pair[0]] > _spare_gb(routes, pair[0])]


def owner(target: Target) -> dict[str, str]:
    instance = {"app.kubernetes.io/instance": target.namespace} if target.namespace else {}
    return {"app.kubernetes.io/managed-by": "ttosc"} | instance


def _text(objects: list[dict[str, Any]], target: Target) -> str:
    for metadata in (x["metadata"] for x in objects):
        metadata["labels"] |= owner(target)
        metadata |= {"namespace": target.namespace} if target.namespace else {}
    return yaml.dump_all(objects, Dumper=_Quoted, sort_keys=False)


def check_clouds(target: Target) -> None:
    """Refuse what the API server would."""
    for (site, _), address in target.endpoints.addresses.items():
        if not site and _is_local(address):
            raise InputError(
                f"{target.endpoints.path} has the cloud at {address.host}, but Kubernetes takes no "
                "loopback, link-local or unspecified address. Give one that the cluster can reach."
            )
        if not site and not _has_slice(address):
            warnings.warn(
                f"The cloud's host {address.host!r} is no full domain name, so it becomes an "
                "ExternalName. Some gateways answer that with 500: give an address or a full name.",
                stacklevel=1,
            )


def warn_of_memory(routes: Routes) -> None:
    if not any(routes.plan["network"].get(x) for x in ("memory_gb", "service_memory_gb")):
        warnings.warn("The tables have no memory_gb, so the pods request none.", stacklevel=1)
    if full := [site for site in routes.sites if _spare_gb(routes, site) < 0]:
        warnings.warn(
            f"The pods of {len(full):,} site(s), such as {full[0]!r}, leave the system under "
            f"{1 - USABLE:.0%} of the memory. Plan with a lower memory_gb for those sites.",
            stacklevel=1,
        )


def replica_address(target: Target, site: str, service: str) -> Address:
    """Without an endpoint, that of its Service, as any pod of the cluster finds it."""
    name = ".".join(filter(None, (name_of(service, site), target.namespace)))
    return target.endpoints.find(site, service) or Address(name, USUAL_PORT)


class _Quoted(yaml.SafeDumper):
    """All text but our own keys is quoted: parsers differ on what else `y` or `1e3` could be."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_scalar(self, tag: str, value: Any, style: Any = None) -> Any:
        return super().represent_scalar(tag, value, '"' if tag.endswith(":str") else style)

    def represent_mapping(self, tag: str, mapping: Any, flow_style: Any = None) -> Any:
        node = super().represent_mapping(tag, mapping, flow_style)
        for key, _ in node.value:
            key.style = None
        return node


def _is_local(address: Address) -> bool:
    if not address.is_ip:
        return address.host.rstrip(".").rpartition(".")[2] == "localhost"
    ip: Any = ipaddress.ip_address(address.host)
    ip = getattr(ip, "ipv4_mapped", None) or ip
    return ip.is_loopback or ip.is_link_local or ip.is_unspecified or ip.is_multicast


def _has_slice(address: Address) -> bool:
    return address.is_ip or ("." in address.host.rstrip(".") and "_" not in address.host)


def name_of(service: str, site: str) -> str:
    # No label is `cloud`.
    return f"{label(service) if service else 'cloud'}--{label(site)}"


def _cloud_name(service: str, site: str) -> str:
    # Each site's file has its own, so that no object stands in two files.
    return label(f"cloud {name_of(service, site)}")


def _labels(site: str, service: str = "") -> dict[str, str]:
    return {"ttosc/site": label(site)} | ({"ttosc/service": label(service)} if service else {})


def _object(version: str, kind: str, name: str, of: tuple[str, str], **rest: Any) -> dict[str, Any]:
    """It is `of` a site and a service."""
    names = dict(zip(_labels(*of), of, strict=False))
    role = {ROLE: "route"} if kind == "HTTPRoute" else {}
    metadata = {"name": name, "labels": _labels(*of) | role, "annotations": names}
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **rest}


def _gateway(target: Target, site: str) -> dict[str, Any]:
    listen = target.listen_at(site)
    spec = {
        "gatewayClassName": target.gateway_class.replace("{site}", label(site)),
        # A controller puts these on the proxy's pods.
        "infrastructure": {"labels": _labels(site)},
        "listeners": [{"name": "http", "protocol": "HTTP", "port": listen.port}],
    }
    if site in target.endpoints.listens and listen.is_ip and not _is_local(listen):
        spec["addresses"] = [{"type": "IPAddress", "value": listen.host}]
    return _object(GATEWAYS, "Gateway", label(site), (site, ""), spec=spec)


def _even_share(routes: Routes, site: str) -> float:
    """Of a site that holds as many services as it can. No plan changes that."""
    network, most = routes.plan["network"], len(routes.services)
    for sizes, room in (("service_gb", "storage_gb"), ("service_memory_gb", "memory_gb")):
        if sizes in network and room in network:
            fit = np.sort(network[sizes]).cumsum() <= routes.value(room, site) * (1 + 1e-6)
            most = min(most, int(fit.sum()))
    return 1 / max(most, len(routes.cpu_ghz[site]), 1)


def _millicores(cores: float, share: float, steps: int, rounded: Any = math.floor) -> str:
    share = 2 ** (rounded(steps * math.log2(max(share, 1e-9)) + 1e-4) / steps) if steps else share
    return f"{max(1, int(1000 * cores * share + 1e-6))}m"


def _memory_gb(routes: Routes, site: str, service: str) -> float:
    """What the service needs; if that is not known, a share of the site's."""
    share = _even_share(routes, site)
    needed_gb = routes.value("service_memory_gb", service, of_service=True)
    return REQUESTED * share * _site_gb(routes, site) if needed_gb is None else needed_gb


def _site_gb(routes: Routes, site: str) -> float:
    """0 if it is not known. A blank in the table stands for more than any machine has."""
    memory_gb = routes.value("memory_gb", site) or 0
    return memory_gb if memory_gb < 1e6 else 0


def _spare_gb(routes: Routes, site: str) -> float:
    used_gb = sum(_memory_gb(routes, site, service) for service in routes.cpu_ghz[site])
    return USABLE * (_site_gb(routes, site) or float("inf")) - used_gb


def _replica(routes: Routes, target: Target, site: str, service: str) -> Iterator[dict[str, Any]]:
    labels, port = _labels(site, service), replica_address(target, site, service).port
    whole_ghz, memory_gb = routes.value("cpu_ghz", site), _memory_gb(routes, site, service)
    cores = routes.value("cores", site) or whole_ghz / target.core_ghz
    share, is_allocated = (
        routes.cpu_ghz[site][service] / whole_ghz,
        bool(routes.plan.get("cpu_share")) and not routes.plan.get("even"),
    )
    wanted = (share, REQUEST_STEPS) if is_allocated else (_even_share(routes, site), 0)
    requests = {"cpu": _millicores(REQUESTED * cores, *wanted)}
    if memory_gb:
        requests["memory"] = f"{max(1, int(1000 * memory_gb + 1e-3))}M"
    resources = {"requests": requests}
    if routes.plan.get("fenced"):
        resources["limits"] = {"cpu": _millicores(cores, share, LIMIT_STEPS * is_allocated, round)}
    container = {
        "name": label(service),
        "image": target.image.replace("{service}", label(service)),
        "ports": [{"containerPort": port}],
        "resources": resources,
        "readinessProbe": _probe(routes, target, service, port),
    }
    # Kubernetes would otherwise set variables such as MAPS_PORT, which programs use themselves.
    pod = {"nodeSelector": _labels(site), "enableServiceLinks": False, "containers": [container]}
    # Where a second pod would find no memory, the old one has to go first.
    surge = int(memory_gb <= _spare_gb(routes, site))
    rolling = {"maxSurge": surge, "maxUnavailable": 1 - surge}
    spec: dict[str, Any] = {
        "replicas": 1,
        "strategy": {"type": "RollingUpdate", "rollingUpdate": rolling},
        "selector": {"matchLabels": labels},
        "template": {"metadata": {"labels": labels}, "spec": pod},
    }
    yield _object("apps/v1", "Deployment", name_of(service, site), (site, service), spec=spec)
    spec = {"selector": labels, "ports": [{"name": "http", "port": port}]}
    yield _object("v1", "Service", name_of(service, site), (site, service), spec=spec)


def _probe(routes: Routes, target: Target, service: str, port: int) -> dict[str, Any]:
    """A probe cannot take a 404 as an answer, so without a health path it only connects."""
    headers = [{"name": "Host", "value": routes.check(service, target).host}]
    request = {"httpGet": {"path": target.health_path, "port": port, "httpHeaders": headers}}
    return (request if target.health_path else {"tcpSocket": {"port": port}}) | {
        "periodSeconds": math.ceil(health.INTERVAL_S),
        "timeoutSeconds": health.TIMEOUT_S,
        "failureThreshold": 2,  # since a gateway has nothing to fall back on
    }


def _cloud(target: Target, site: str, service: str) -> Iterator[dict[str, Any]]:
    address, name = target.address(None, service), _cloud_name(service, site)
    ports = [{"name": "http", "port": address.port}]
    outside = {} if _has_slice(address) else {"type": "ExternalName", "externalName": address.host}
    yield _object("v1", "Service", name, (site, service), spec={"ports": ports} | outside)
    if outside:
        return
    family = "IPv6" if ":" in address.host else "IPv4" if address.is_ip else "FQDN"
    # A slice cannot change its family, so each family has its own name.
    slice_name = name if family == "IPv4" else f"{name}-{family.lower()}"
    found = _object(
        "discovery.k8s.io/v1", "EndpointSlice", slice_name, (site, service), ports=ports
    )
    found["metadata"]["labels"] |= {
        "kubernetes.io/service-name": name,
        "endpointslice.kubernetes.io/managed-by": "ttosc",
    }
    endpoint = {"addresses": [address.host.rstrip(".")], "conditions": {"ready": True}}
    yield found | {"addressType": family, "endpoints": [endpoint]}


def _routes(
    routes: Routes, target: Target, site: str, service: str, weights: dict[Node, int]
) -> Iterator[dict[str, Any]]:
    """One for each set of paths that the service has under some hosts."""

    def backend(node: Node, weight: int) -> dict[str, Any]:
        if node is None:
            name, port = _cloud_name(service, site), target.address(None, service).port
        else:
            name, port = name_of(service, node), replica_address(target, node, service).port
        return {"name": name, "port": port, "weight": weight}

    paths, hosts = dict[str | None, list[str]](), dict[tuple, list[str]]()
    for match in routes.matches_by_service.get(service, [Match("", None, None)] * (not service)):
        paths.setdefault(match.host, []).extend(filter(None, [match.path]))
    for name, own in sorted(paths.items(), key=lambda entry: entry[0] != host(service)):
        hosts.setdefault((name is None, *own), []).extend(filter(None, [name]))
    for number, ((_, *own), names) in enumerate(hosts.items()):
        matches = [
            {"path": {"type": "Exact" if x == "/" else "PathPrefix", "value": x}} for x in own
        ]
        rule = {"matches": matches} if matches else {}
        spec = {
            "parentRefs": [{"name": label(site)}],
            **({"hostnames": names} if names else {}),
            "rules": [rule | {"backendRefs": [backend(*entry) for entry in weights.items()]}],
        }
        name = name_of(service, site) + f".{number}" * bool(number)
        yield _object(GATEWAYS, "HTTPRoute", name, (site, service), spec=spec)
