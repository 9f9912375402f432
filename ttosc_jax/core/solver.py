"""The scheduler's settings. They are part of a `System`, and so reach every solver."""

import dataclasses
from typing import Any

import jax

AUTO = "auto"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solver:
    """A new tolerance or limit compiles no new program."""

    method: str = dataclasses.field(default=AUTO, metadata={"static": True})
    tolerance: Any = 1e-3
    max_iterations: Any = 20_000
    in_kernel: bool = dataclasses.field(default=False, metadata={"static": True})  # set by `typed`
