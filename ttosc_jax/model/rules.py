"""Rules that a deployment has to keep, besides the storage and memory of the servers."""

import dataclasses
from typing import Any

import numpy as np

from ttosc_jax.model.arrays import is_traced, require, shaped
from ttosc_jax.model.network import Network
from ttosc_jax.support.errors import InputError, check_count


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Rules:
    """For a network of M cells and J services. Each is optional.

    A change is one replica more or one less than in `today`, so moving a replica is two.
    """

    pinned: Any = None  # [M, J] bool: must be deployed
    forbidden: Any = None  # [M, J] bool: must not be
    min_replicas: Any = None  # [J]
    max_replicas: Any = None  # [J], infinite for no limit
    today: Any = None  # [M, J] bool
    max_changes: int | None = None

    def __post_init__(self) -> None:
        if self.max_changes is not None:
            check_count("max_changes", self.max_changes, least=0)
            if self.today is None:
                raise InputError("max_changes counts from today's deployment, so give today too.")

    def on(self, network: Network) -> "Rules":
        """With every array checked against the `network`, and in NumPy."""
        found: dict[str, Any] = {}
        for name, given in vars(self).items():
            if given is None or name == "max_changes":
                continue
            if is_traced(given):
                raise InputError(
                    f"{name} must be concrete. Close over the rules under jit or vmap."
                )
            if name.endswith("replicas"):
                array = np.array(shaped(name, given, network.axes[1]), float)
                whole = (array >= 0) & (array == np.floor(array))
                require(
                    name, array, whole & ((array < np.inf) | (name == "max_replicas")), "a count"
                )
            else:
                array = np.array(network.check_deployment(shaped(name, given, *network.axes), name))
            found[name] = array
        return dataclasses.replace(self, **found)
