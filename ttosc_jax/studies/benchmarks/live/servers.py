"""Small servers with several workers, a slower cloud, and the client that times a request."""

import asyncio
import contextlib
import functools
import re
import time
from typing import Any

import numpy as np

from ttosc_jax.studies.benchmarks.live.scenario import NETWORK, SERVICES, SITES

HOST, TIMEOUT_S = "127.0.0.1", 20
CLOUD = (len(SITES), 0)
# The request brings its origin and its drawn work, so that all contenders meet the same.
REQUEST = re.compile(rb"GET /(\d+)/([\d.]+) ")


class Fleet:
    """One contender's replicas, each on its port, and its cloud."""

    def __init__(self, ports: dict[tuple[int, int], int], *, abrupt: bool) -> None:
        """An `abrupt` removal ends the requests under way, as an undrained replica's would."""
        self.ports, self._abrupt, self.killed = ports, abrupt, set[tuple[int, int]]()
        self._servers, self._free_at = (
            dict[tuple[int, int], Any](),
            np.zeros((len(SITES), len(SERVICES), int(NETWORK.cores.max()))),  # each worker
        )
        self._busy = {at: set[asyncio.StreamWriter]() for at in ports}

    async def deploy(self, deployment: np.ndarray) -> None:
        wanted: set[Any] = {CLOUD, *map(tuple, np.argwhere(deployment).tolist())} - self.killed
        for at in set(self._servers) - wanted:
            self.remove(at)
        for at in wanted - set(self._servers):
            serve = functools.partial(self._serve, at)
            self._servers[at] = await asyncio.start_server(serve, HOST, self.ports[at])

    def remove(self, at: tuple[int, int]) -> int:
        """Returns the requests under way."""
        self._servers.pop(at).close()
        for writer in self._busy[at] if self._abrupt else ():
            writer.transport.abort()
        return len(self._busy[at])

    def close(self) -> None:
        for at in list(self._servers):
            self.remove(at)

    async def _serve(self, at: tuple[int, int], reader: Any, writer: Any) -> None:
        with (
            contextlib.suppress(OSError, EOFError, asyncio.CancelledError),
            contextlib.closing(writer),
        ):
            if match := REQUEST.match(await reader.readuntil(b"\r\n\r\n")):
                self._busy[at].add(writer)
                await self._hold(*at, int(match[1]), float(match[2]))
                self._busy[at].discard(writer)
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\nConnection: close\r\n\r\n")

    async def _hold(self, site: int, service: int, origin: int, work: float) -> None:
        mbit, gcycles = NETWORK.task_mbit[service], work * NETWORK.task_gcycles[service]
        if (site, service) == CLOUD:
            way_s = mbit / NETWORK.cloud_mbps[origin] + NETWORK.cloud_latency_ms[origin] / 1000
            return await asyncio.sleep(way_s + work * NETWORK.cloud_ms[service] / 1000)
        hosted, now = max(1, sum(at[0] == site for at in self._servers)), time.monotonic()
        way_s = (
            hosted * mbit / NETWORK.link_mbps[origin, site]
            + NETWORK.latency_ms[origin, site] / 1000
        )
        # One sleep for the way, the wait and the work, since each sleep overshoots a little.
        workers = self._free_at[site, service, : max(1, int(NETWORK.cores[site] / hosted))]
        done = max(now, workers.min()) + gcycles * NETWORK.cores[site] / NETWORK.cpu_ghz[site]
        workers[workers.argmin()] = done
        return await asyncio.sleep(done - now + way_s * (origin != site))


async def timed(port: int, origin: int, service: int, work: float) -> float:
    """Seconds, or NaN if it failed."""
    start = time.monotonic()
    request = f"GET /{origin}/{work:.6f} HTTP/1.1\r\nHost: {SERVICES[service]}\r\n"
    request += "Connection: close\r\n\r\n"
    with contextlib.suppress(OSError):
        async with asyncio.timeout(TIMEOUT_S):
            reader, writer = await asyncio.open_connection(HOST, port)
            with contextlib.closing(writer):
                writer.write(request.encode())
                if (await reader.read()).startswith(b"HTTP/1.1 200"):
                    return time.monotonic() - start
    return np.nan
