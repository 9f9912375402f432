"""Networks and demand of many kinds, on which the generalist's shipped weights are trained.

All have the config's size. A smaller one is padded with servers that have no storage, links or
demand, and with services that fit nowhere and that nobody asks for.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.env import Env, Variant
from ttosc_jax.core.network import Network
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.dynamics import families

# A typical service takes this much storage, and a server has at most so much.
SIZE_GB, ROOM_GB = 4, 64
# Each parameter's lowest and highest value, and the chance that it is 0 instead. A spread is the
# deviation of a logarithm.
LOG_UNIFORM = {
    "places": (1.5, 14, 0),  # typical services that fit a server
    "size_spread": (0.15, 0.9, 0.05),
    "storage_spread": (0.1, 0.7, 0.5),
    "cpu_spread": (0.1, 1.3, 0.4),
    "work_spread": (0.2, 1, 0.05),
    "task_spread": (0.2, 1, 0.05),
    "link_spread": (0.1, 1, 0.1),
    "cloud_spread": (0.1, 0.8, 0.6),
    "cloud_work": (0.01, 1.5, 0),  # the cloud's time for a task, over that of its upload
    "unlinked": (0.1, 1.3, 0.75),  # the chance that two servers have no link
    "latency": (0.005, 0.5, 0.7),  # between servers, over an upload to the cloud
    "cloud_latency": (0.03, 3, 0.7),
}
# The median and the spread, over a task's delay in the cloud: of the work that a slot brings each
# server, and of a transfer between two servers.
BUSY, TRANSFER = (0.25, 1.5), (0.025, 1.4)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class FamilyDemand:
    """A stream of `families`, from the `first` state on."""

    first: families.Family
    largest_count = float("inf")

    @property
    def slots(self) -> int:
        return len(self.first.used)

    def start(self, key: Array) -> tuple[families.Family, Array]:
        return self.first, key

    def next_frame(self, state: Any) -> tuple[Any, Array]:
        key, for_frame = jax.random.split(state[1])
        family, counts = families.next_frame(state[0], for_frame)
        return (family, key), counts


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Regimes:
    def __call__(self, env: Env, key: Array) -> Variant:
        for_demand, for_sizes, for_network = jax.random.split(key, 3)
        family = families.start(for_demand, env.frame_shape)
        # Few networks are much smaller than the padding, which costs as much as they do.
        _, cells, services = env.frame_shape
        share = (1.25 * jax.random.uniform(for_sizes, (2,)) ** 0.6).clip(0.15)
        used = (jnp.arange(cells) < share[0] * cells, jnp.arange(services) < share[1] * services)
        family = family._replace(used=jnp.broadcast_to(jnp.outer(*used), env.frame_shape))
        network = _network(for_network, *used, family.kind["tasks"])
        changes = {"network": network, "demand": FamilyDemand(family)}
        return Variant(changes, Knapsack.in_units(network, 1, ROOM_GB))


def _network(key: Array, cells: Array, services: Array, tasks: Array) -> Network:
    """For the `cells` [M] and `services` [J] that are used. A typical upload takes a second."""
    keys = iter(jax.random.split(key, 14))
    kind, pairs = families.drawn_kind(next(keys), LOG_UNIFORM), (len(cells), len(cells))

    def around(median: Any, spread: Any, shape: tuple[int, ...] = ()) -> Array:
        return median * jnp.exp(spread * jax.random.normal(next(keys), shape).clip(-2.5, 2.5))

    cloud_s = 1 + kind["cloud_work"] + kind["cloud_latency"]
    size_gb = around(SIZE_GB, kind["size_spread"], services.shape).round().clip(1)
    room_gb = around(SIZE_GB * kind["places"], kind["storage_spread"], cells.shape).round()
    cpu_ghz = tasks / cells.sum() / around(*BUSY) / cloud_s
    link_mbps = around(1 / (around(*TRANSFER) * cloud_s), kind["link_spread"], pairs)
    # Servers lie in a square, and the farthest lose their links first.
    places = jax.random.uniform(next(keys), (len(cells), 2))
    apart = jnp.linalg.norm(places[:, None] - places[None], axis=-1)
    linked = jnp.outer(cells, cells) & (apart < 1.5 * (1 - kind["unlinked"]) ** 2)
    return Network(
        service_gb=jnp.where(services, size_gb, 2 * ROOM_GB),
        task_mbit=around(1, kind["task_spread"], services.shape),
        task_gcycles=around(1, kind["work_spread"], services.shape),
        storage_gb=room_gb.clip(max=ROOM_GB) * cells,
        cpu_ghz=around(cpu_ghz, kind["cpu_spread"], cells.shape),
        link_mbps=link_mbps * (linked & (kind["unlinked"] < 1)),
        cloud_mbps=around(1, kind["cloud_spread"], cells.shape),
        cloud_ghz=1 / kind["cloud_work"],
        latency_ms=2000 * kind["latency"] * apart,
        cloud_latency_ms=1000 * kind["cloud_latency"],
    )
