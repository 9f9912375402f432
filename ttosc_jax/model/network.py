"""The servers, services and links: everything that stays fixed while demand shifts."""

import dataclasses
from typing import Any

import jax
import numpy as np

from ttosc_jax.errors import InputError
from ttosc_jax.model.arrays import as_array, is_traced, require

# Sizes and storage may have been rounded to float32; a sum this close to the limit fits.
STORAGE_SLACK = 2e-7


@dataclasses.dataclass(frozen=True, eq=False)
class Network:
    """M cells with one edge server each, J services and a cloud. A JAX pytree.

    Takes lists, NumPy or JAX arrays, and keeps concrete values as read-only float64 copies.
    The diagonal of `link_mbps` is ignored, and a rate of 0 means that there is no link.
    """

    service_gb: Any  # [J] V_j, the storage that a service takes
    task_mbit: Any  # [J] S_j
    task_gcycles: Any  # [J] lambda_j
    storage_gb: Any  # [M] C_m
    cpu_ghz: Any  # [M]
    link_mbps: Any  # [M, M] from the row's server to the column's
    cloud_mbps: Any  # [M] R_{m,c}
    cloud_ghz: Any  # f_c, for each task

    def __post_init__(self) -> None:
        arrays = {name: as_array(name, getattr(self, name)) for name in FIELDS}
        _check_shapes(arrays)
        for name, array in arrays.items():
            if not is_traced(array):
                array = np.array(array, np.float64)
                _check_values(name, array)
                array.flags.writeable = False
            object.__setattr__(self, name, array)

    @property
    def num_cells(self) -> int:
        return self.cpu_ghz.shape[-1]

    @property
    def num_services(self) -> int:
        return self.service_gb.shape[-1]

    def fits(self, deployment: Any) -> Any:
        """Equation (1): whether each server's services fit its storage, [..., M, J] -> [..., M]."""
        return (deployment * self.service_gb).sum(-1) <= self.storage_gb * (1 + STORAGE_SLACK)

    def check_demand(self, demand: Any, name: str = "demand") -> Any:
        """`demand` as an array [..., M, J] of task counts, or an error that says what is wrong."""
        demand = self._check_axes(name, demand)
        if not is_traced(demand) and demand.size and not 0 <= demand.min() <= demand.max() <= 1e12:
            require(name, demand, (demand >= 0) & (demand <= 1e12), "a count from 0 to 1e12")
        return demand

    def check_frame(self, demand: Any, name: str = "demand") -> Any:
        """Like `check_demand`, for frames [..., K, M, J] of at least one slot."""
        demand = self.check_demand(demand, name)
        if demand.ndim < 3 or demand.shape[-3] == 0:
            raise InputError(
                f"{name} must have shape [slots, {self.num_cells} cells, {self.num_services} "
                f"services] with at least one slot, got {list(demand.shape)}."
            )
        return demand

    def check_deployment(self, deployment: Any, name: str = "deployment") -> Any:
        """`deployment` as a boolean array [..., M, J]. Storage is left to `fits`."""
        deployment = self._check_axes(name, deployment)
        if deployment.dtype == bool:
            return deployment
        if not is_traced(deployment):
            require(name, deployment, (deployment == 0) | (deployment == 1), "0 or 1")
        return deployment.astype(bool)

    def _check_axes(self, name: str, value: Any) -> Any:
        array = as_array(name, value)
        if array.shape[-2:] != (self.num_cells, self.num_services):
            raise InputError(
                f"{name} must have shape [..., {self.num_cells} cells, {self.num_services} "
                f"services], got {list(array.shape)}."
            )
        return array


FIELDS = tuple(field.name for field in dataclasses.fields(Network))


def check_network(network: Any) -> None:
    if not isinstance(network, Network):
        raise InputError(f"network must be a Network, got {type(network).__name__}.")


def _check_shapes(arrays: dict[str, Any]) -> None:
    for name in ("service_gb", "cpu_ghz"):
        if arrays[name].ndim != 1 or arrays[name].size == 0:
            raise InputError(
                f"{name} must be a list of at least one number, "
                f"got shape {list(arrays[name].shape)}."
            )
    services, cells = arrays["service_gb"].size, arrays["cpu_ghz"].size
    expected = {
        "task_mbit": (services,),
        "task_gcycles": (services,),
        "storage_gb": (cells,),
        "link_mbps": (cells, cells),
        "cloud_mbps": (cells,),
        "cloud_ghz": (),
    }
    for name, shape in expected.items():
        if arrays[name].shape != shape:
            raise InputError(
                f"{name} has shape {list(arrays[name].shape)}, but {list(shape)} is needed for "
                f"{cells} cells (from cpu_ghz) and {services} services (from service_gb)."
            )


def _check_values(name: str, array: np.ndarray) -> None:
    if name == "link_mbps":
        require(name, array, (array >= 0) | np.eye(len(array), dtype=bool), "0 (no link) or more")
    elif name in ("service_gb", "storage_gb", "task_mbit"):
        require(name, array, np.isfinite(array) & (array >= 0), "finite and not negative")
    else:
        require(name, array, np.isfinite(array) & (array > 0), "finite and above 0")


def _unflatten(_: None, leaves: Any) -> Network:
    # JAX rebuilds pytrees from batched arrays and placeholders, which the checks would refuse.
    network = object.__new__(Network)
    network.__dict__.update(zip(FIELDS, leaves, strict=True))
    return network


jax.tree_util.register_pytree_node(
    Network, lambda network: ([getattr(network, name) for name in FIELDS], None), _unflatten
)
