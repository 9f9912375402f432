"""The table of addresses at which replicas and the cloud answer."""

import ipaddress
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from ttosc_jax.config.inputs import Files
from ttosc_jax.config.scenario import MAX_CELLS, MAX_SERVICES
from ttosc_jax.core.errors import InputError, some
from ttosc_jax.inputs.sheet import Column, read_sheet

COLUMNS = (
    Column("endpoint_site", required=True, may_be_empty=True),
    Column("endpoint_service", may_be_empty=True),
    Column("address", required=True),
    Column("listen", may_be_empty=True),
    Column("metrics", may_be_empty=True),
)
ADDRESS = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|(\w[\w.-]{0,252})):([0-9]{1,5})", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def of(cls, text: str, where: str) -> "Address":
        """Nothing else passes, so an address is safe in any config."""
        match = ADDRESS.fullmatch(text)
        found = cls((match[1] or match[2]).lower(), int(match[3])) if match else cls("", 0)
        if not 0 < found.port < 2**16 or (re.search(r":|^[\d.]+$", found.host) and not found.is_ip):
            raise InputError(f"{where} is {text[:80]!r}, but must be HOST:PORT or [IPv6]:PORT.")
        return found

    @property
    def is_ip(self) -> bool:
        try:
            ipaddress.ip_address(self.host)
        except ValueError:
            return False
        return True

    @property
    def is_loopback(self) -> bool:
        return (
            ipaddress.ip_address(self.host).is_loopback if self.is_ip else self.host == "localhost"
        )


class Endpoints(NamedTuple):
    path: str
    addresses: dict[tuple[str, str], Address]  # by site and service; "" is the cloud, or any
    listens: dict[str, Address]  # of the proxies that have their own
    metrics: dict[str, Address]  # likewise

    def find(self, site: str | None, service: str) -> Address | None:
        """A site of None is the cloud."""
        return self.addresses.get((site or "", service)) or self.addresses.get((site or "", ""))

    def warn_of_strangers(self, sites: Sequence[str], services: Sequence[str]) -> None:
        """A misspelt row would leave its service to the site's general address."""
        for place, (kind, known) in enumerate({"site": sites, "service": services}.items()):
            if others := sorted({pair[place] for pair in self.addresses} - {"", *known}):
                warnings.warn(
                    f"{self.path} has rows for a {kind} that is not planned, which are not used: "
                    f"{some(others, 5)}.",
                    stacklevel=1,
                )

    def require(self, needed: Sequence[tuple[str | None, str]]) -> None:
        if lacking := [pair for pair in needed if not self.find(*pair)]:
            each = [
                f"{service!r} {'in the cloud (an empty site)' if site is None else f'at {site!r}'}"
                for site, service in lacking
            ]
            raise InputError(f"{self.path} has no endpoint for {some(each, 5, str)}.")


def read_endpoints(path: str, files: Files) -> Endpoints:
    sheet = read_sheet(path, COLUMNS, files, MAX_CELLS * MAX_SERVICES, "endpoints")
    found = Endpoints(path, {}, {}, {})
    for row, values in enumerate(zip(*sheet.values.values(), strict=True)):
        site, service, address, listen, metrics = (x if isinstance(x, str) else "" for x in values)
        entries: list = [(found.addresses, (site, service), address, "address")]
        entries += [(found.listens, site, listen, "listen")] * bool(listen)
        entries += [(found.metrics, site, metrics, "metrics")] * bool(metrics)
        for known, key, text, role in entries:
            parsed = Address.of(text, sheet.cell(row, role))
            if known.setdefault(key, parsed) != parsed:
                raise InputError(f"{sheet.cell(row, role)} differs from that of an earlier row.")
    return found
