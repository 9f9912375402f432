"""What every kind of export is made from: the plan's routes, and where they are to run."""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Sequence
from typing import Any

from ttosc_jax.core.errors import InputError, check_choice, check_number
from ttosc_jax.inputs.endpoints import Address, Endpoints
from ttosc_jax.operations.export.estimates import Estimates
from ttosc_jax.operations.export.health import Check
from ttosc_jax.operations.export.matching import Match, matches_of
from ttosc_jax.operations.export.weights import whole_weights
from ttosc_jax.support.labels import host

# A destination is a site, or None for the cloud.
Node = str | None
# The backend for any Host that is not planned. No label has an underscore.
UNKNOWN = "ttosc_unknown"
# Ends the name of a twin that takes a destination's WebSockets and event streams. They are mostly
# idle, so they must not count as requests under way.
STREAM = "_stream"
# Replicas without a share that a site's proxy lists, to fall back on or to avoid a queue.
MOST_SPARES = 4


@dataclasses.dataclass(frozen=True)
class Routes:
    services: tuple[str, ...]
    cpu_ghz: dict[str, dict[str, float]]  # by site, of each service that runs there
    serving: dict[str, list[str]]  # by service, the sites that may be sent its requests
    shares: dict[tuple[str, str], dict[Node, float]]  # by site and service
    plan: dict[str, Any]

    @classmethod
    def of(cls, plan: dict[str, Any]) -> "Routes":
        """`plan` is as in plan.json."""
        network, cpu_ghz = plan["network"], {}
        services = tuple(network["services"])
        serving: dict[str, list[str]] = {name: [] for name in services}
        for site, whole_ghz in zip(network["cells"], network["cpu_ghz"], strict=True):
            held, split = plan["deployment"][site], plan.get("cpu_share", {}).get(site, {})
            cpu_ghz[site] = {name: whole_ghz * split.get(name, 1 / len(held)) for name in held}
            for name in plan.get("serving", plan["deployment"])[site]:
                serving[name].append(site)
        if not all(isinstance(name, str) and name for name in (*services, *cpu_ghz)):
            raise ValueError("a name is no text")
        shares: dict[tuple[str, str], dict[Node, float]] = {}
        for rule in plan["routing"]:
            site, service, to = rule["site"], rule["service"], rule["to"]
            check_number("a share", rule["share"], most=1)
            if to is not None and service not in cpu_ghz[to]:
                raise ValueError(f"it routes {service!r} to {to!r}, where that is not deployed")
            if rule["share"]:
                shares.setdefault((site, service), {})[to] = rule["share"]
        return cls(services, cpu_ghz, serving, shares, plan)

    @property
    def sites(self) -> list[str]:
        return list(self.cpu_ghz)

    @functools.cached_property
    def estimates(self) -> Estimates:
        return Estimates(self.plan, self.cpu_ghz)

    @functools.cached_property
    def matches(self) -> list[Match]:
        return matches_of(self.plan["network"])

    def check(self, service: str, target: "Target") -> Check:
        return target.check(service, self.matches_by_service.get(service, []))

    @functools.cached_property
    def matches_by_service(self) -> dict[str, list[Match]]:
        found = dict[str, list[Match]]()
        for match in self.matches:
            found.setdefault(match.service, []).append(match)
        return found

    def value(self, field: str, name: str, *, of_service: bool = False) -> Any:
        """A site's or a service's entry in that field of the network, if the plan has it."""
        values = self.plan["network"].get(field)
        return values and values[self._positions[of_service][name]]

    def weights(
        self, site: str, service: str, most: int, places: int | None = None
    ) -> dict[Node, int]:
        """None is 0. With `places`, only so many of the largest shares are kept."""
        shares = self.shares.get((site, service), {None: 1})
        nodes = sorted(shares, key=lambda node: -shares[node])[:places]
        weights = whole_weights([shares[node] for node in nodes], most)
        return {node: weight for node, weight in zip(nodes, weights, strict=True) if weight}

    def spares(self, site: str, service: str, used: Any) -> list[str]:
        """The nearest linked replicas that are not among the `used` ones."""
        rates, latencies = self.value("link_mbps", site), self.value("latency_ms", site)

        def distance(node: str) -> tuple[bool, float, float]:
            at = self._positions[0][node]
            return node != site, latencies[at] if latencies else 0, -rates[at] if rates else -1

        others = (node for node in self.serving[service] if node not in used)
        linked = (node for node in others if node == site or distance(node)[2])
        return sorted(linked, key=distance)[:MOST_SPARES]

    @functools.cached_property
    def _positions(self) -> list[dict[str, int]]:
        return [{name: i for i, name in enumerate(x)} for x in (self.sites, self.services)]


@dataclasses.dataclass(frozen=True)
class Target:
    """Where and how an export is to run."""

    to: str
    endpoints: Endpoints
    listen: Address
    health_path: str | None
    image: str
    gateway_class: str
    core_ghz: float
    balance: str = "weights"
    metrics: Address | None = None
    controlled: bool = False  # any site may get any service later
    applied: bool = False  # running proxies are to follow
    namespace: str | None = None  # of Kubernetes; by default one for the sites' names

    def __post_init__(self) -> None:
        check_number("--core-ghz", self.core_ghz, least=0.01, most=1e3)
        check_choice("--balance", self.balance, ("weights", "queues"))
        if self.to == "kubernetes" and (self.by_queue or self.metrics):
            raise InputError("The Gateway API has no place for --balance queues or --metrics.")
        path = "/" if self.health_path is None else self.health_path
        gateway_class = self.gateway_class.replace("{site}", "x")
        for flag, text, form in (
            ("--health-path", path, r"/[\w./~=&?-]*"),
            ("--namespace", self.namespace or "x", r"[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?"),
            ("--image", self.image.replace("{service}", "x"), r"\w[\w./:@-]*"),
            ("--gateway-class", gateway_class, r"[a-z0-9]([a-z0-9.-]{0,220}[a-z0-9])?"),
        ):
            if not re.fullmatch(form, text, re.ASCII):
                raise InputError(f"{flag} cannot be {text[:80]!r}. It must match {form}")

    @property
    def by_queue(self) -> bool:
        return self.balance == "queues"

    def for_sites(self, sites: Sequence[str]) -> "Target":
        """With a namespace that is the same for every plan on them."""
        digest = hashlib.sha256(repr(sorted(sites)).encode(errors="surrogatepass")).hexdigest()
        usual = f"ttosc-{digest[:8]}"
        return dataclasses.replace(self, namespace=usual) if self.namespace is None else self

    def check(self, service: str, matches: Sequence[Match]) -> Check:
        """`matches` are the service's own."""
        name = next((x.host for x in matches if x.host), host(service))
        if self.health_path:
            return Check(name, self.health_path, range(200, 400))
        return Check(name, next((x.path for x in matches if x.path), "/"), range(200, 500))

    def listen_at(self, site: str) -> Address:
        return self.endpoints.listens.get(site, self.listen)

    def reached_at(self, site: str) -> Address:
        """A proxy that listens on every address of its machine is sought beside its replicas."""
        listen = self.listen_at(site)
        own = (x.host for (at, _), x in self.endpoints.addresses.items() if at == site)
        is_any = listen.host in ("0.0.0.0", "::")
        return listen._replace(host=next(own, listen.host)) if is_any else listen

    def metrics_at(self, site: str) -> Address | None:
        return self.endpoints.metrics.get(site, self.metrics)

    def address(self, node: Node, service: str) -> Address:
        found = self.endpoints.find(node, service)
        assert found, "endpoints are required before anything is written"
        return found
