"""A replica's speed: an array of tasks a second, or with `cores` a pair of such arrays.

Solvers only pick speeds from tables and scale them by shares. For any other change of shape, they
use `jax.tree.map`, and so take both kinds.
"""

import dataclasses
from typing import Any

import jax


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Multicore:
    """Both have one shape, and a share of the server scales both."""

    rate: Any  # tasks a second, on all its cores together
    cores: Any

    def __getitem__(self, at: Any) -> "Multicore":
        return Multicore(self.rate[at], self.cores[at])

    def __mul__(self, share: Any) -> "Multicore":
        return Multicore(self.rate * share, self.cores * share)

    def __truediv__(self, parts: Any) -> "Multicore":
        return Multicore(self.rate / parts, self.cores / parts)


def rate_of(speed: Any) -> Any:
    """Tasks a second, of either kind."""
    return speed.rate if isinstance(speed, Multicore) else speed
