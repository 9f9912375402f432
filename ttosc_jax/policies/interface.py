"""What every policy looks like to the evaluation. A new policy is one function that returns one."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from ttosc_jax.errors import InputError
from ttosc_jax.model.network import Network


class View(NamedTuple):
    """What a policy is shown before a frame, for a batch of E episodes."""

    frames: Any  # [E, K, M, J] the last frame's demand; for a clairvoyant, the coming frame's
    deployment: Any  # [E, M, J] its own last choice, empty at first
    key: Any
    stored: Any = None  # [E, M, J] with downloads, the share of each image on each server


@dataclasses.dataclass(frozen=True)
class Policy:
    sees: str  # in words, for tables
    decide: Callable[[View], Any]  # -> [E, M, J] bool
    # (network, deployment, demand) -> routing, in place of the optimal scheduler.
    # A `jax.tree_util.Partial`, so that new weights compile nothing
    router: Callable[[Network, Array, Array], Array] | None = None
    clairvoyant: bool = False


def from_function(name: str, network: Network, deploy: Callable[[np.ndarray], Any]) -> Policy:
    """A user's function from the last frame [K, M, J] to a deployment [M, J]."""

    def one(frame: np.ndarray) -> np.ndarray:
        deployment = network.check_deployment(deploy(frame.copy()), f"The deployment of {name!r}")
        if deployment.ndim != 2:
            raise InputError(
                f"The deployment of {name!r} must have shape [{network.num_cells} cells, "
                f"{network.num_services} services], got {list(deployment.shape)}."
            )
        return deployment.copy()

    return Policy("last frame", lambda view: np.stack([one(f) for f in np.asarray(view.frames)]))
