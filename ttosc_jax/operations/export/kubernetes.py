"""Kubernetes: one cluster whose nodes are labelled by site, with a Gateway for each site."""

from collections.abc import Iterator
from typing import Any

import yaml

from ttosc_jax.inputs.endpoints import Address
from ttosc_jax.operations.export.routes import Node, Routes, Target
from ttosc_jax.support.labels import host, label

MOST_WEIGHT, MOST_BACKENDS, USUAL_PORT = 1000, 16, 8080
GATEWAYS = "gateway.networking.k8s.io/v1"


def files(routes: Routes, target: Target, site: str) -> dict[str, str]:
    listener = {"name": "http", "protocol": "HTTP", "port": target.listen_at(site).port}
    gateway = {"gatewayClassName": target.gateway_class, "listeners": [listener]}
    objects = [_object(GATEWAYS, "Gateway", label(site), {"site": site}, spec=gateway)]
    for service, ghz in routes.cpu_ghz[site].items():
        objects += _replica(target, site, service, ghz / routes.core_ghz.get(site, target.core_ghz))
    for service in routes.services:
        objects += [*_cloud(target, site, service), _route(routes, target, site, service)]
    return {f"sites/{label(site)}.yaml": yaml.dump_all(objects, Dumper=_Plain, sort_keys=False)}


def replica_address(target: Target, site: str, service: str) -> Address:
    """Without an endpoint, that of its Service, as a pod of the same namespace finds it."""
    return target.endpoints.find(site, service) or Address(_name(service, site), USUAL_PORT)


class _Plain(yaml.SafeDumper):
    """All text is quoted, since parsers differ on what else `y` or `1e3` could be."""

    def ignore_aliases(self, data: Any) -> bool:
        return True

    def represent_mapping(self, tag: str, mapping: Any, flow_style: Any = None) -> Any:
        node = super().represent_mapping(tag, mapping, flow_style)
        for _, value in node.value:
            if value.tag.endswith(":str"):
                value.style = '"'
        return node


def _name(service: str, site: str) -> str:
    return f"{label(service)}--{label(site)}"


def _cloud_name(service: str, site: str) -> str:
    # Each site's file has its own, so that no object stands in two files.
    return label(f"cloud {_name(service, site)}")


def _object(
    version: str, kind: str, name: str, names: dict[str, str], **rest: Any
) -> dict[str, Any]:
    metadata = {
        "name": name,
        "labels": {f"ttosc/{key}": label(text) for key, text in names.items()},
        "annotations": {f"ttosc/{key}": text for key, text in names.items()},
    }
    return {"apiVersion": version, "kind": kind, "metadata": metadata, **rest}


def _replica(target: Target, site: str, service: str, cores: float) -> Iterator[dict[str, Any]]:
    names, port = {"site": site, "service": service}, replica_address(target, site, service).port
    labels = {f"ttosc/{key}": label(text) for key, text in names.items()}
    probe = {"httpGet": {"path": target.health_path, "port": port}}
    container = {
        "name": label(service),
        "image": target.image.replace("{service}", label(service)),
        "ports": [{"containerPort": port}],
        "resources": {"requests": {"cpu": f"{max(1, int(1000 * cores + 1e-6))}m"}},
        "readinessProbe": probe if target.health_path else {"tcpSocket": {"port": port}},
    }
    pod = {"nodeSelector": {"ttosc/site": label(site)}, "containers": [container]}
    template = {"metadata": {"labels": labels}, "spec": pod}
    spec = {"replicas": 1, "selector": {"matchLabels": labels}, "template": template}
    yield _object("apps/v1", "Deployment", _name(service, site), names, spec=spec)
    spec = {"selector": labels, "ports": [{"name": "http", "port": port}]}
    yield _object("v1", "Service", _name(service, site), names, spec=spec)


def _cloud(target: Target, site: str, service: str) -> Iterator[dict[str, Any]]:
    address, name = target.address(None, service), _cloud_name(service, site)
    names, ports = {"site": site, "service": service}, [{"name": "http", "port": address.port}]
    outside = {} if address.is_ip else {"type": "ExternalName", "externalName": address.host}
    yield _object("v1", "Service", name, names, spec={"ports": ports} | outside)
    if address.is_ip:
        own = _object("discovery.k8s.io/v1", "EndpointSlice", name, names, ports=ports)
        own["metadata"]["labels"]["kubernetes.io/service-name"] = name
        family = "IPv6" if ":" in address.host else "IPv4"
        yield own | {"addressType": family, "endpoints": [{"addresses": [address.host]}]}


def _route(routes: Routes, target: Target, site: str, service: str) -> dict[str, Any]:
    def backend(node: Node, weight: int) -> dict[str, Any]:
        if node is None:
            name, port = _cloud_name(service, site), target.address(None, service).port
        else:
            name, port = _name(service, node), replica_address(target, node, service).port
        return {"name": name, "port": port, "weight": weight}

    weights = routes.weights(site, service, MOST_WEIGHT, MOST_BACKENDS)
    spec = {
        "parentRefs": [{"name": label(site)}],
        "hostnames": [host(service)],
        "rules": [{"backendRefs": [backend(*own) for own in weights.items()]}],
    }
    names = {"site": site, "service": service}
    return _object(GATEWAYS, "HTTPRoute", _name(service, site), names, spec=spec)
