"""Rules that a deployment has to keep, besides the storage and memory of the servers."""

import dataclasses
from typing import Any

import numpy as np

from ttosc_jax.core.arrays import is_traced, require, shaped
from ttosc_jax.core.errors import InputError, check_count
from ttosc_jax.core.network import Network


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Rules:
    """Constraints on a deployment of J services on M cells, besides storage and memory.

    Args:
        pinned: `[M, J]` bool, the replicas that must be deployed.
        forbidden: `[M, J]` bool, those that must not be.
        min_replicas: `[J]` the fewest replicas of each service.
        max_replicas: `[J]` the most, infinite for no limit.
        today: `[M, J]` bool, the deployment from which changes count.
        max_changes: The most replicas added or removed since `today`. Moving one counts as two.
    """

    pinned: Any = None
    forbidden: Any = None
    min_replicas: Any = None
    max_replicas: Any = None
    today: Any = None
    max_changes: int | None = None

    def __post_init__(self) -> None:
        if self.max_changes is not None:
            check_count("max_changes", self.max_changes, least=0)
            if self.today is None:
                raise InputError("max_changes counts from today's deployment, so give today too.")

    def on(self, network: Network) -> "Rules":
        """Return these rules with every array checked against `network`, and in NumPy."""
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
