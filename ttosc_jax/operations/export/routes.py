"""What every kind of export is made from."""

import dataclasses
import re
from typing import Any

from ttosc_jax.inputs.endpoints import Address, Endpoints
from ttosc_jax.operations.export.weights import whole_weights
from ttosc_jax.support.errors import InputError, check_number

# A destination is a site, or None for the cloud.
Node = str | None


@dataclasses.dataclass(frozen=True)
class Routes:
    services: tuple[str, ...]
    cpu_ghz: dict[str, dict[str, float]]  # by site, of each service that runs there
    shares: dict[tuple[str, str], dict[Node, float]]  # by site and service
    core_ghz: dict[str, float] = dataclasses.field(default_factory=dict)  # if sites give cores

    @classmethod
    def of(cls, plan: dict[str, Any]) -> "Routes":
        """`plan` is as in plan.json."""
        network, cpu_ghz = plan["network"], {}
        services = tuple(network["services"])
        for site, whole_ghz in zip(network["cells"], network["cpu_ghz"], strict=True):
            own, split = plan["deployment"][site], plan.get("cpu_share", {}).get(site, {})
            cpu_ghz[site] = {name: whole_ghz * split.get(name, 1 / len(own)) for name in own}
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
        sizes = zip(cpu_ghz, network["cpu_ghz"], network.get("cores", ()), strict=False)
        return cls(services, cpu_ghz, shares, {site: ghz / cores for site, ghz, cores in sizes})

    @property
    def sites(self) -> list[str]:
        return list(self.cpu_ghz)

    def weights(
        self, site: str, service: str, most: int, places: int | None = None
    ) -> dict[Node, int]:
        """None is 0. With `places`, only so many of the largest shares are kept."""
        shares = self.shares.get((site, service), {None: 1})
        nodes = sorted(shares, key=lambda node: -shares[node])[:places]
        weights = whole_weights([shares[node] for node in nodes], most)
        return {node: weight for node, weight in zip(nodes, weights, strict=True) if weight}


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
    controlled: bool = False  # any site may get any service later
    applied: bool = False  # running proxies are to follow

    def __post_init__(self) -> None:
        check_number("--core-ghz", self.core_ghz, least=0.01, most=1e3)
        for flag, text, form in (
            (
                "--health-path",
                "/" if self.health_path is None else self.health_path,
                r"/[\w./~=&?-]*",
            ),
            ("--image", self.image.replace("{service}", "x"), r"\w[\w./:@-]*"),
            ("--gateway-class", self.gateway_class, r"[a-z0-9]([a-z0-9.-]{0,250}[a-z0-9])?"),
        ):
            if not re.fullmatch(form, text, re.ASCII):
                raise InputError(f"{flag} cannot be {text[:80]!r}. It must match {form}")

    def listen_at(self, site: str) -> Address:
        return self.endpoints.listens.get(site, self.listen)

    def address(self, node: Node, service: str) -> Address:
        found = self.endpoints.find(node, service)
        assert found, "endpoints are required before anything is written"
        return found
