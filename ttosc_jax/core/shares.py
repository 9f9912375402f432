"""How a server divides its CPU and its incoming links among its services."""

import dataclasses
from typing import Any, NamedTuple

import jax

from ttosc_jax.core.objective import per_task


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Split:
    """Which of the two are allocated. The paper splits both equally."""

    cpu: bool = False
    link: bool = False
    pool: Any = None  # a `model.pool.Pool`, where links, and perhaps cores, are not divided at all

    @property
    def shares_cores(self) -> bool:
        return bool(self.pool and self.pool.shares_cores)

    def __bool__(self) -> bool:
        return self.cpu or self.link


EQUAL = Split()


class Shares(NamedTuple):
    """[..., M, J] in NumPy or JAX. Each row sums to at most 1."""

    cpu: Any
    link: Any

    @classmethod
    def equal(cls, deployment: Any) -> "Shares":
        each = per_task(deployment * 1.0, deployment.sum(-1, keepdims=True))
        return cls(each, each)

    def among(self, serving: Any) -> "Shares":
        """Those that are `serving` divide the whole, in the same proportions."""
        kept = (x * serving for x in self)
        return Shares(*(per_task(x, x.sum(-1, keepdims=True)) for x in kept))

    @property
    def divisors(self) -> tuple[Any, Any]:
        """What takes the place of a server's number of services, in equation (4)."""
        return 1 / (self.cpu + (self.cpu <= 0)), 1 / (self.link + (self.link <= 0))
