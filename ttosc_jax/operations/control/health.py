"""Which replicas are healthy: by the proxies' checks where there are any, else by our own."""

import http.client
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ttosc_jax.inputs.endpoints import Address
from ttosc_jax.operations.control.proxies import Proxy
from ttosc_jax.operations.export import health, kubernetes
from ttosc_jax.operations.export.routes import Target
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.labels import host

PROBES_AT_ONCE, SITE_TIMEOUT_S = 32, 2


def survey(
    world: World, target: Target, proxies: list[Proxy], asked: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the `asked` replicas [M, J] are healthy, and which sites' proxies answered [M]."""
    names = [(world.cells[m], world.services[j]) for m, j in np.argwhere(asked)]

    def verdicts(proxy: Proxy) -> list[bool | None] | None:
        try:
            return proxy.verdicts(names)
        except OSError:
            return None

    with ThreadPoolExecutor(PROBES_AT_ONCE) as pool:
        replies = list(pool.map(verdicts, proxies))
    votes = np.array([[None] * len(names), *filter(None, replies)], float)
    # A replica that one proxy reaches is of use. The others route around it by themselves.
    passes, unchecked = (votes == 1).any(0), np.isnan(votes).all(0)
    left = [names[i] for i in np.flatnonzero(unchecked)]
    each = [(kubernetes.replica_address(target, *pair), host(pair[1])) for pair in left]
    passes[unchecked] = answers(each, target.health_path)
    healthy, answered = np.zeros_like(asked), np.zeros(len(asked), bool)
    healthy[asked], answered[: len(replies)] = passes, [x is not None for x in replies]
    return healthy, answered


def unreachable(world: World, target: Target, doubted: np.ndarray) -> np.ndarray:
    """[M] the `doubted` sites whose machine does not even refuse a connection."""

    def probe(site: str) -> bool:
        address = next(filter(None, (target.endpoints.find(site, x) for x in world.services)), None)
        try:
            if address:
                socket.create_connection(address, SITE_TIMEOUT_S).close()
        except OSError as error:
            # A name may be made only with its replica.
            return not isinstance(error, ConnectionRefusedError | socket.gaierror)
        return False

    found = np.zeros_like(doubted)
    with ThreadPoolExecutor(PROBES_AT_ONCE) as pool:
        found[doubted] = [*pool.map(probe, np.array(world.cells, object)[doubted])]
    return found


def answers(addresses: list[tuple[Address, str]], path: str | None) -> list[bool]:
    """Whether each takes a connection, or with a `path` gives a good status for that Host."""

    def probe(address: Address, name: str) -> bool:
        connection = http.client.HTTPConnection(*address, timeout=health.TIMEOUT_S)
        try:
            if path is None:
                socket.create_connection(address, health.TIMEOUT_S).close()
                return True
            connection.request("GET", path, headers={"Host": name})
            return connection.getresponse().status in health.GOOD_STATUS
        except (OSError, UnicodeError, http.client.HTTPException):
            return False
        finally:
            connection.close()

    with ThreadPoolExecutor(PROBES_AT_ONCE) as pool:
        return list(pool.map(lambda x: any(probe(*x) for _ in range(health.FAILURES)), addresses))
