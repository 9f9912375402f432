"""Google Hash Code 2017, "Streaming videos": which videos each cache holds.

Caches are cells with storage and no demand. Endpoints are cells with demand and no storage, linked
to their caches. The data centre is the cloud. Only latency counts.
"""

from typing import Any

import numpy as np

from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network
from ttosc_jax.studies.benchmarks.records.files import MOST_CELLS, MOST_PAIRS, Numbers
from ttosc_jax.studies.benchmarks.records.program import Program

ANY = (0, 1e12)


class HashCode:
    kind = "Hash Code"

    def __init__(self, numbers: Numbers) -> None:
        some = (1, MOST_CELLS)
        head = numbers.take("the first line", 1, (1, MOST_PAIRS), some, ANY, some, ANY)
        videos, endpoints, lines, caches, self.room_mb = head[:, 0].tolist()
        if (endpoints + caches) * videos > MOST_PAIRS:
            raise InputError(f"{numbers.path} is over the limit of {MOST_PAIRS:,} nodes x videos.")
        (self.size_mb,) = numbers.take("the videos' sizes", videos, (1, 1e12))
        self.centre_ms, self.cache_ms = np.zeros(endpoints), np.full((endpoints, caches), np.inf)
        for i in range(endpoints):
            what = f"endpoint {i}"
            self.centre_ms[i], links = numbers.take(what, 1, ANY, (0, caches))[:, 0]
            cache, latency_ms = numbers.take(what, int(links), (0, caches - 1), ANY)
            np.minimum.at(self.cache_ms[i], cache, latency_ms)
        self.requests = np.zeros((endpoints, videos))
        ranges = ((0, videos - 1), (0, endpoints - 1), ANY)
        video, endpoint, count = numbers.take("the requests", lines, *ranges)
        np.add.at(self.requests, (endpoint, video), count)

    def problem(self) -> dict[str, Any]:
        """The arguments of `plan_deployment`. The caches are the first cells."""
        (endpoints, caches), videos = self.cache_ms.shape, len(self.size_mb)
        latency_ms = np.pad(self.cache_ms, ((caches, 0), (0, endpoints)), constant_values=np.inf)
        linked, ones = np.isfinite(latency_ms), np.ones(caches + endpoints)
        network = Network(
            service_gb=self.size_mb / 1000,
            task_mbit=np.zeros(videos),
            task_gcycles=np.full(videos, 1e-6),
            storage_gb=np.pad(ones[:caches], (0, endpoints)) * self.room_mb / 1000,
            cpu_ghz=1e9 * ones,
            link_mbps=1000 * linked,
            cloud_mbps=1000 * ones,
            cloud_ghz=1e9,
            latency_ms=np.where(linked, latency_ms, 0),
            cloud_latency_ms=np.pad(self.centre_ms, (caches, 0)),
        )
        return {"network": network, "demand": np.pad(self.requests, ((caches, 0), (0, 0)))[None]}

    def score(self, held: np.ndarray) -> int | None:
        """Microseconds saved for a request, rounded down. None if a cache is overfull."""
        held = held[: self.cache_ms.shape[1]]
        if (held @ self.size_mb > self.room_mb).any():
            return None
        saved = 0
        for centre_ms, cache_ms, links in zip(
            self.centre_ms, self.cache_ms, self.requests, strict=True
        ):
            latency_ms = np.where(held[:, links > 0], cache_ms[:, None], np.inf).min(0)
            saved += int((centre_ms - latency_ms).clip(0) @ links[links > 0])
        return 1000 * saved // max(int(self.requests.sum()), 1)

    def program(self) -> Program:
        endpoint, video = np.nonzero(self.requests)
        saved_ms = (self.centre_ms[:, None] - self.cache_ms)[endpoint]
        request, cache = np.nonzero(saved_ms > 0)
        cost = -saved_ms[request, cache] * self.requests[endpoint, video][request]
        caches = np.arange(self.cache_ms.shape[1])
        room = np.full(len(caches), self.room_mb)
        return Program(request, cache, video[request], cost, False, self.size_mb, caches, room)
