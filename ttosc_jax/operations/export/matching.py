"""How a proxy tells which service a request is for: by its host, its path, or both."""

import itertools
import re
from typing import Any, NamedTuple
from urllib.parse import quote

from ttosc_jax.core.errors import InputError
from ttosc_jax.support.labels import HOST, host

# What the Gateway API refuses in a path, and no client sends.
ODD_PATH = re.compile(r"//|/\.\.?(/|$)|%2F|.{1000}", re.I)


class Match(NamedTuple):
    service: str
    host: str | None
    path: str | None  # and all that lies below it; but / is only itself


def matches_of(network: dict[str, Any]) -> list[Match]:
    """For a plan's `network`, in the order in which they are tried.

    Whatever else it has, a service answers to its label as a host.
    """
    found, none = dict[tuple[str | None, str | None], str](), [[]] * len(network["services"])  # type: ignore[var-annotated]
    given = zip(
        network["services"], network.get("hosts", none), network.get("paths", none), strict=True
    )
    for service, hosts, paths in given:
        if not all(re.fullmatch(r"[a-z0-9][a-z0-9.-]{0,252}", x) for x in hosts):
            raise ValueError(f"{hosts!r} are no host names")
        if hosts and paths == ["/"]:
            paths = []
        elif paths:
            hosts = hosts or [service] * bool(HOST.fullmatch(service))
        elif service.startswith("/") or network.get("by_path"):
            paths = ["/" + service.strip("/")]
        paths = [x for x in map(_as_sent, paths) if not ODD_PATH.search(x)]
        for key in itertools.product(hosts or [None], paths or [None]) if hosts or paths else ():
            if found.setdefault(key, service) != service:
                where = "".join(filter(None, key))
                raise InputError(
                    f"{found[key]!r} and {service!r} are both at {where}. "
                    "Give each a host or a path of its own."
                )
    taken = {name for name, _ in found}
    found |= {(host(x), None): x for x in network["services"] if host(x) not in taken}
    order = sorted(found, key=lambda key: (key[0] is None, -len(key[1] or "")))
    return [Match(found[key], *key) for key in order]


def _as_sent(path: str) -> str:
    """Percent-encoded, which also leaves nothing that a config would read as syntax."""
    encoded = quote(path, safe="/~!&()*+,;=:@%", errors="surrogatepass")
    return "/" + re.sub("%(?![0-9A-Fa-f]{2})", "%25", encoded).strip("/")
