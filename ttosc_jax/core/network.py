"""The servers, services and links: everything that stays fixed while demand shifts."""

import collections
import dataclasses
from collections.abc import Iterable, Set
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax.core.arrays import as_array, is_traced, require, shaped
from ttosc_jax.core.errors import InputError

# Sizes and storage may have been rounded to float32; a sum this close to the limit fits.
STORAGE_SLACK = 2e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """A network of M cells with one edge server each, J services and a cloud.

    It is a JAX pytree. It takes lists, NumPy or JAX arrays, and keeps concrete values as read-only
    float64 copies. The diagonals of `link_mbps` and `latency_ms` are ignored. A latency is added
    once to each task that takes that way, and may be one number for all.

    Args:
        service_gb: `[J]` the storage that each service takes, V_j.
        task_mbit: `[J]` the size of a task, S_j.
        task_gcycles: `[J]` the work of a task, lambda_j.
        storage_gb: `[M]` each server's storage, C_m.
        cpu_ghz: `[M]` each server's speed.
        link_mbps: `[M, M]` the rate from the row's server to the column's; 0 means no link.
        cloud_mbps: `[M]` the rate to the cloud, R_{m,c}.
        cloud_ghz: The cloud's speed for each task, f_c.
        latency_ms: `[M, M]` between servers.
        cloud_latency_ms: `[M]` to the cloud.
        cells: `[M]` names, by which a log is matched to the network.
        services: `[J]` names, likewise.
        memory_gb: `[M]` each server's memory. With `service_memory_gb`, it limits a deployment.
        service_memory_gb: `[J]` the memory that a replica takes.
        cores: `[M]` which share `cpu_ghz`. Only under `QueueModel` does a task run on just one.
        cloud_ms: `[J]` the time of a task in the cloud, in place of `cloud_ghz`.
    """

    service_gb: Any
    task_mbit: Any
    task_gcycles: Any
    storage_gb: Any
    cpu_ghz: Any
    link_mbps: Any
    cloud_mbps: Any
    cloud_ghz: Any
    latency_ms: Any = 0
    cloud_latency_ms: Any = 0
    cells: Any = dataclasses.field(default=None, kw_only=True)
    services: Any = dataclasses.field(default=None, kw_only=True)
    memory_gb: Any = dataclasses.field(default=None, kw_only=True)
    service_memory_gb: Any = dataclasses.field(default=None, kw_only=True)
    cores: Any = dataclasses.field(default=None, kw_only=True)
    cloud_ms: Any = dataclasses.field(default=None, kw_only=True)
    # The latencies that are not all 0, and the options that are given. Only those are leaves, so
    # the others cost no time.
    _optional: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        services = (
            len(shaped("service_gb", self.service_gb, "services")),
            "services (as in service_gb)",
        )
        cells = (len(shaped("cpu_ghz", self.cpu_ghz, "cells")), "cells (as in cpu_ghz)")
        if not services[0] or not cells[0]:
            raise InputError("service_gb and cpu_ghz must each list at least one number.")
        axes = [[services]] * 3 + [[cells]] * 2 + [[cells, cells], [cells], []]
        for name, shape in zip(FIELDS, axes, strict=True):
            object.__setattr__(self, name, _checked(name, getattr(self, name), shape))
        for name, shape in zip(LATENCIES, ([cells, cells], [cells]), strict=True):
            object.__setattr__(self, name, array := _latency(name, getattr(self, name), shape))
            if is_traced(array) or array.any():
                object.__setattr__(self, "_optional", (*self._optional, name))
        for name, axis in zip(OPTIONS, (cells, services) * 2, strict=True):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _checked(name, getattr(self, name), [axis]))
                object.__setattr__(self, "_optional", (*self._optional, name))
        for name, (count, _) in zip(NAMES, (cells, services), strict=True):
            object.__setattr__(self, name, _names(name, getattr(self, name), count))

    @property
    def num_cells(self) -> int:
        """M, the number of cells and of edge servers."""
        return self.cpu_ghz.shape[-1]

    @property
    def num_services(self) -> int:
        """J, the number of services."""
        return self.service_gb.shape[-1]

    @property
    def axes(self) -> tuple[tuple[int, str], ...]:
        """The size and the name of each axis of `[M, J]`."""
        return (self.num_cells, "cells"), (self.num_services, "services")

    @property
    def room_gb(self) -> Any:
        """The largest sum of sizes that fits, `[M]`. Every solver takes its limit from here."""
        return self.storage_gb * (1 + STORAGE_SLACK)

    @property
    def rooms(self) -> list[tuple[str, Any, Any]]:
        """For storage and any memory: the name, the services' GB `[J]`, and what fits `[M]`."""
        rooms = [("storage", self.service_gb, self.room_gb)]
        if self.memory_gb is not None and self.service_memory_gb is not None:
            rooms.append(("memory", self.service_memory_gb, self.memory_gb * (1 + STORAGE_SLACK)))
        return rooms

    def fits(self, deployment: Any) -> Any:
        """Whether each server has room for `deployment`, by (1): `[..., M, J]` -> `[..., M]`."""
        deployment = as_array("deployment", deployment)
        fits = [(deployment * sizes).sum(-1) <= room for _, sizes, room in self.rooms]
        return fits[0] & fits[-1]

    def check_demand(self, demand: Any, name: str = "demand") -> Any:
        """Return `demand` as task counts `[..., M, J]`, or raise an error about `name`."""
        demand = shaped(name, demand, ..., *self.axes)
        if not is_traced(demand) and demand.size and not 0 <= demand.min() <= demand.max() <= 1e12:
            require(name, demand, (demand >= 0) & (demand <= 1e12), "a count from 0 to 1e12")
        return demand

    def check_frame(self, demand: Any, name: str = "demand") -> Any:
        """Like `check_demand`, for frames `[..., K, M, J]` of at least one slot."""
        demand = self.check_demand(shaped(name, demand, ..., "slots", *self.axes), name)
        if demand.shape[-3] == 0:
            raise InputError(f"{name} must have at least one slot.")
        return demand

    def check_deployment(self, deployment: Any, name: str = "deployment") -> Any:
        """Return `deployment` as booleans `[..., M, J]`, or raise. Storage is left to `fits`."""
        deployment = shaped(name, deployment, ..., *self.axes)
        if deployment.dtype == bool:
            return deployment
        if not is_traced(deployment):
            require(name, deployment, (deployment == 0) | (deployment == 1), "0 or 1")
        return deployment.astype(bool)

    def check_shares(self, stored: Any, shape: tuple[int, ...]) -> Any:
        """Return `stored` as shares of images, of `shape` `[..., M, J]` or `[M, J]`, or raise."""
        stored = as_array("stored", stored)
        stored = shaped("stored", stored, *(shape if stored.ndim > 2 else shape[-2:]))
        if not is_traced(stored):
            require("stored", stored, (stored >= 0) & (stored <= 1), "a share from 0 to 1")
        return stored.astype(np.float32)


LATENCIES = ("latency_ms", "cloud_latency_ms")
NAMES = ("cells", "services")
OPTIONS = ("memory_gb", "service_memory_gb", "cores", "cloud_ms")
FIELDS = tuple(
    x.name for x in dataclasses.fields(Network) if x.name not in LATENCIES + NAMES + OPTIONS
)


def fields_of(network: Network) -> tuple[str, ...]:
    """Without the latencies that are all 0, and the options that are not given."""
    return (*FIELDS, *network._optional)


def unnamed(network: Network) -> Network:
    """Names are part of a pytree's structure, so each set of them would be traced anew."""
    return _unflatten((network._optional, None, None), _flatten(network)[0])


def _names(field: str, given: Any, count: int) -> tuple[str, ...] | None:
    if given is None:
        return None
    if isinstance(given, str | bytes | Set) or not isinstance(given, Iterable):
        raise InputError(f"{field} must list {count} names in order, got {given!r}.")
    names = [x.tolist() if isinstance(x, np.generic) else x for x in given]
    if len(names) != count:
        raise InputError(f"{field} lists {len(names)} names, but the network has {count} {field}.")
    for place, name in enumerate(names):
        if not isinstance(name, str | int) or not str(name).strip():
            raise InputError(f"{field}[{place}] is {name!r}, but must be a name.")
    for name, times in collections.Counter(map(str, names)).most_common(1):
        if times > 1:
            raise InputError(f"{field} lists {name!r} {times} times.")
    return tuple(map(str, names))


def _latency(name: str, value: Any, axes: list[tuple[int, str]]) -> Any:
    array, shape = as_array(name, 0 if value is None else value), [size for size, _ in axes]
    if array.ndim:
        array = shaped(name, array, *axes)
    if is_traced(array):
        array = jnp.broadcast_to(array, shape)
        return jnp.where(np.eye(shape[0], dtype=bool), 0, array) if len(axes) == 2 else array
    if not array.any():
        return np.broadcast_to(0.0, shape)
    array = np.array(np.broadcast_to(array, shape), np.float64)
    if len(axes) == 2:
        np.fill_diagonal(array, 0)
    require(name, array, (array >= 0) & (array <= 1e12), "finite and not negative")
    array.flags.writeable = False
    return array


def _checked(name: str, value: Any, axes: list[tuple[int, str]]) -> Any:
    array = shaped(name, value, *axes)
    if is_traced(array):
        return array
    array = np.array(array, np.float64)
    array.flags.writeable = False
    if name == "link_mbps":
        require(name, array, (array >= 0) | np.eye(len(array), dtype=bool), "0 (no link) or more")
    elif name in ("service_gb", "storage_gb", "task_mbit", *OPTIONS) and name != "cores":
        require(name, array, np.isfinite(array) & (array >= 0), "finite and not negative")
    else:
        require(name, array, np.isfinite(array) & (array > 0), "finite and above 0")
    return array


def _flatten(network: Network) -> tuple[list[Any], tuple[Any, ...]]:
    leaves = [getattr(network, name) for name in fields_of(network)]
    return leaves, (network._optional, network.cells, network.services)


def _unflatten(static: tuple[Any, ...], leaves: Any) -> Network:
    # JAX rebuilds pytrees from batched arrays and placeholders, which the checks would refuse.
    network = object.__new__(Network)
    vars(network).update(zip((*FIELDS, *static[0]), leaves, strict=True))
    vars(network).update(zip(("_optional", *NAMES), static, strict=True))
    return network


jax.tree_util.register_pytree_node(Network, _flatten, _unflatten)
