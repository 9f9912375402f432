"""`jax.jit` for the package's own programs, with XLA's options and kept traces."""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

from ttosc_jax.core.device import device, on_cpu, path
from ttosc_jax.support import traces
from ttosc_jax.support.thresholds import BRIEF_ENTRIES

# The package puts a thread or a device on every core. If XLA also shares out each small loop
# among threads, routing takes 2.3 times the processor time, and is no faster.
# Where a processor has 512-bit vectors, they save a tenth of routing and of the bound.
CPU_OPTIONS = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_prefer_vector_width": 512,
}
# These compile four times faster, and the program runs ten times slower. Never take the second
# alone: with optimisations on, that older code generator gets the demand wrong.
HASTY = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()
_making = threading.Lock()


def compiler_options(**more: Any) -> dict[str, Any] | None:
    """On a CPU, ours and `more`. XLA renames its options, so those that it lacks are left out."""
    if not on_cpu():
        return None
    return {name: value for name, value in (CPU_OPTIONS | more).items() if _known(name, value)}


@functools.cache
def _known(name: str, value: Any) -> bool:
    try:
        with jax.core.eval_context():
            jax.jit(lambda: None).lower().compile({name: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True


class Program:
    """`jax.jit(function)`. Its keyword-only arguments are static: plain values, or functions."""

    def __init__(self, function: Callable[..., Any]) -> None:
        functools.update_wrapper(self, function)
        parameters = inspect.signature(function).parameters.values()
        self._static = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
        self._function = function
        self._nested = jax.jit(function, static_argnames=[*self._static])

    def __call__(self, *arguments: Any, **static: Any) -> Any:
        if get_opaque_trace_state() != _NOT_TRACING:
            return self._nested(*arguments, **static)
        hasty = self._is_hasty(arguments)
        with _making:  # two threads must get one function, or each would compile its own
            alone = _alone(
                self._function, hasty, (device(), path()), *(self._static | static).items()
            )
        return alone(*arguments)

    def _is_hasty(self, arguments: Any) -> bool:
        return False


class Brief(Program):
    """One that a job calls a few times. On small arguments, it takes far longer to compile."""

    def _is_hasty(self, arguments: Any) -> bool:
        return sum(getattr(x, "size", 1) for x in jax.tree.leaves(arguments)) <= BRIEF_ENTRIES


@functools.cache
def _alone(function: Any, hasty: bool, where: tuple[Any, str], *static: tuple[str, Any]) -> Any:
    def traced(*arguments: Any) -> Any:
        return traces.through_store(function, arguments, dict(static))

    traced.__name__ = function.__name__
    options: Any = {"compiler_options": compiler_options(**(HASTY if hasty else {}))}
    if traces.are_kept():
        # A stored trace ties its results to a device. Without this, JAX would compile once for
        # such arguments, and again for NumPy's.
        options["in_shardings"] = jax.sharding.make_single_device_sharding(where[0])
    return jax.jit(traced, **options)
