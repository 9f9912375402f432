"""Which replicas are healthy: by the proxies' checks where there are any, else by our own."""

import http.client
import socket
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from ttosc_jax.inputs.endpoints import Address
from ttosc_jax.operations.control.proxies import Proxy
from ttosc_jax.operations.export import health, kubernetes
from ttosc_jax.operations.export.matching import matches_of
from ttosc_jax.operations.export.routes import Target
from ttosc_jax.scenarios.world import World

PROBES_AT_ONCE, SITE_TIMEOUT_S = 32, 2


def survey(
    world: World, target: Target, proxies: list[Proxy], asked: np.ndarray, proven: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the `asked` replicas [M, J] are healthy, and which sites' proxies answered [M].

    One that is not `proven` yet has to pass the controller's own check too.
    """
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
    unchecked |= passes & ~proven[asked]
    left = [names[i] for i in np.flatnonzero(unchecked)]
    network = {"services": world.services} | world.inventory.matches
    matches = matches_of(network) if left else []

    def is_ready(site: str, service: str) -> bool:
        check = target.check(service, [x for x in matches if x.service == service])
        found = status(kubernetes.replica_address(target, site, service), check)
        # A server that lacks the service says 404 to everything. Some services say that to the
        # check's path too, but then so does the cloud.
        if found == 404 and found in check.statuses:
            return status(target.address(None, service), check) == 404
        return found in check.statuses

    with ThreadPoolExecutor(PROBES_AT_ONCE) as pool:
        passes[unchecked] = [*pool.map(lambda pair: is_ready(*pair), left)]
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


def status(address: Address, check: health.Check) -> int | None:
    """None without an answer."""
    connection = http.client.HTTPConnection(*address, timeout=health.TIMEOUT_S)
    try:
        connection.request("GET", check.path, headers={"Host": check.host})
        return connection.getresponse().status
    except (OSError, UnicodeError, http.client.HTTPException):
        return None
    finally:
        connection.close()


def is_closed(address: Address) -> bool:
    """Whether its machine says that nothing listens there. Silence proves nothing."""
    try:
        socket.create_connection(address, SITE_TIMEOUT_S).close()
    except OSError as error:
        return isinstance(error, ConnectionRefusedError)
    return False
