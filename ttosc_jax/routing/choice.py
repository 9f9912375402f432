"""Chooses between the kernel and plain XLA. The kernel first has to pass a trial on this device."""

import dataclasses
import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax.core.axes import UNROLL_LIMIT
from ttosc_jax.core.device import VARIABLE, chosen_path, device, on_cpu, path
from ttosc_jax.core.p4j import Problems
from ttosc_jax.core.paper import PAPER
from ttosc_jax.core.shares import EQUAL
from ttosc_jax.core.solver import Solver
from ttosc_jax.core.system import MASKED_S, System
from ttosc_jax.routing.dense import STEADY_DESCENT, solve_dense
from ttosc_jax.routing.kernel import BLOCK, solve_in_kernel
from ttosc_jax.support.runtime import numerics

_trying = threading.Lock()


def typed(system: System, xp: Any = np) -> System:
    """In the form for which the scheduler is compiled, and without what it does not read."""
    real, most = jnp.result_type(float), xp.asarray(system.solver.max_iterations, np.int32)
    chosen = {"max_iterations": most, "in_kernel": takes_kernel(system)}
    system = jax.tree.map(lambda x: xp.asarray(x, real), system._replace(split=EQUAL))
    return system._replace(solver=dataclasses.replace(system.solver, **chosen))


def takes_kernel(system: System) -> bool:
    return not _why_no_kernel(system)


def describe_path(system: System) -> str:
    """A line for the start of a command."""
    if on_cpu():
        return "Routing takes the cpu path."
    if reason := _why_no_kernel(system):
        return f"Routing takes the xla path and not the kernel, since {reason}."
    how = "interpreted" if device().platform == "cpu" else f"on the {device().device_kind}"
    return f"Routing takes the kernel path, {how}. The kernel passed its trial."


def _why_no_kernel(system: System) -> str | None:
    cells = system.network.cpu_ghz.shape[-1]
    if path() != "kernel":
        return f"that needs an NVIDIA card, and {VARIABLE} unset"
    if system.checked != PAPER:
        return "it knows only the paper's model of delay"
    if cells > UNROLL_LIMIT:
        return f"it takes at most {UNROLL_LIMIT} cells"
    if jnp.result_type(float) != np.float32:
        return "it computes in 32 bits"
    with _trying:
        return _fault(cells, device())


@functools.cache
def _fault(cells: int, where: Any) -> str | None:
    # The caller may be tracing, with a mesh and settings that a new thread does not have.
    with ThreadPoolExecutor(1) as thread:
        trial = thread.submit(_agrees, cells, where)
    if error := trial.exception():  # Pallas, LLVM and the driver each have errors of their own
        cause = str(error).strip().split("\n")[0][:100].rstrip(". ")
        return f"it does not compile here with JAX {jax.__version__} ({cause})"
    return None if trial.result() else "it disagreed with plain XLA in a trial"


def _agrees(cells: int, where: Any) -> bool:
    def both(problems: Problems) -> Any:
        given = (PAPER.model, problems, Solver())
        return solve_in_kernel(*given, True), solve_dense(*given, STEADY_DESCENT)[0]

    problems, tolerance = _sample(cells), Solver.tolerance
    with numerics(), jax.default_device(where), chosen_path("kernel"):
        (found, passed), plain = jax.device_get(jax.jit(both)(problems))
    flows = found.to_edge * problems.tasks
    cost = (flows * problems.transfer_s + flows * (flows.sum(1) / problems.speed)[:, None]).sum(0)
    cost = (cost + found.to_cloud * problems.tasks * problems.cloud_s).sum(0)
    return bool(
        passed.all()
        and np.allclose(found.cost, cost, rtol=tolerance / 10)
        and np.allclose(found.cost, plain.cost, rtol=tolerance)
        and (found.bound <= plain.cost * (1 + tolerance / 10)).all()
    )


def _sample(cells: int) -> Problems:
    """More than one block, and not a whole number of them."""
    rng, shape = np.random.RandomState(0), (cells, BLOCK + 3)
    present, own = rng.random(shape) < 0.6, np.eye(cells, dtype=bool)[..., None]
    travel_s = np.where(present[:, None], rng.uniform(0, 1, (cells, *shape)) * ~own, MASKED_S)
    numbers = (rng.poisson(3, shape), travel_s, rng.uniform(1, 30, shape), rng.uniform(1, 5, shape))
    return Problems(*(np.float32(x) for x in numbers), present[:, None] & own, present)  # type: ignore[call-arg,arg-type]
