"""The scheduler's settings. They are part of a `System`, and so reach every solver."""

import dataclasses
from typing import Any

import jax

from ttosc_jax.config import evaluation

AUTO = "auto"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solver:
    """A new tolerance or limit compiles no new program."""

    method: str = dataclasses.field(default=AUTO, metadata={"static": True})
    tolerance: Any = evaluation.Solver.tolerance
    max_iterations: Any = evaluation.Solver.max_iterations
    in_kernel: bool = dataclasses.field(default=False, metadata={"static": True})  # set by `typed`
