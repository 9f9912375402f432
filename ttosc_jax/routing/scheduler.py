"""Problem P2: the optimal routing of a slot's tasks, with a certificate."""

import math
import warnings
from typing import Any, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.config.evaluation import Method
from ttosc_jax.core.arrays import batch_shape, is_traced, require, shaped
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.errors import InputError, check_choice, check_count, check_number
from ttosc_jax.core.network import Network
from ttosc_jax.core.objective import per_task
from ttosc_jax.core.p4j import Schedule, Solved, rounding
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.solver import Solver
from ttosc_jax.core.system import System
from ttosc_jax.model.checked import system_of
from ttosc_jax.model.pool import split_by
from ttosc_jax.routing import gradients
from ttosc_jax.routing.batches import route_slots
from ttosc_jax.routing.flows import Flows
from ttosc_jax.routing.vmap_rule import solve_traced
from ttosc_jax.support.programs import Program


def schedule(
    network: Network,
    deployment: Any,
    demand: Any,
    *,
    model: CostModel | None = None,
    cpu_share: Any = None,
    cpu_split: str = "equal",
    method: Method = "auto",
    tolerance: float = Solver.tolerance,
    max_iterations: int = Solver.max_iterations,
) -> Schedule:
    """Route a slot's tasks to replicas and the cloud at the least mean delay (problem P2).

    Leading axes broadcast. `delay` has first derivatives, as by `jax.grad`, in the demand, the
    shares and the network's rates, sizes of tasks and latencies. The other fields count as
    constants.

    Args:
        network: M cells and J services.
        deployment: `[..., M, J]` bool. Storage is not checked: see `Network.fits`.
        demand: `[..., M, J]` task counts.
        model: The delay at a server, by default the paper's.
        cpu_share: `[..., M, J]`, as from `allocate_cpu`, in place of the equal split of each CPU.
        cpu_split: `"shared"` lets all services share each site's cores and each link, under a
            `QueueModel`. Then `delay` has no derivatives.
        method: With `"projected_gradient"`, jaxopt solves each problem that has two or more
            replicas. `"auto"` is faster: jaxopt gets only what closed forms do not certify.
        tolerance: Each service stops once its certified gap is at most this share of its optimum.
        max_iterations: A call that reaches it warns; under `jit` or `vmap`, read `converged`.

    Returns:
        The `routing` `[..., J, M, M + 1]` as probabilities from origin to node, the cloud last; and
            for each slot its mean `delay` and `gap` in seconds, `converged` and `iterations`.
    """
    check_choice("method", method, get_args(Method))
    system = system_of(network, model)._replace(solver=Solver(method, tolerance, max_iterations))
    check_choice("cpu_split", cpu_split, ("equal", "shared")[: 1 + (cpu_share is None)])
    system = split_by(system, cpu_split)
    deployment, demand = network.check_deployment(deployment), network.check_demand(demand)
    if not is_traced(tolerance):
        check_number("tolerance", tolerance, most=1, positive=True)
    if not is_traced(max_iterations):
        check_count("max_iterations", max_iterations, most=2**30)
    given, shares = {"deployment": (deployment, 2), "demand": (demand, 2)}, None
    if cpu_share is not None:
        cpu_share = shaped("cpu_share", cpu_share, ..., *network.axes)
        given["cpu_share"] = (cpu_share, 2)
    shape = (*batch_shape(**given), *demand.shape[-2:])
    if cpu_share is not None:
        shares = _checked_shares(deployment, cpu_share)
        deployment = shares.cpu > 0
    if is_traced(system, deployment, demand, shares) or 0 in shape:
        slots = (deployment, jnp.asarray(demand, float), shares)
        return _differentiable(system, *jax.tree.map(lambda x: jnp.broadcast_to(x, shape), slots))

    deployment, demand, shares = jax.tree.map(
        lambda x: np.broadcast_to(x, shape).reshape(-1, *shape[-2:]),
        (deployment, demand.astype(jnp.result_type(float), copy=False), shares),
    )
    solved = route_slots(system, deployment, demand, shares)
    result = summary(solved, demand)
    if isinstance(result.routing, Flows):
        result = result._replace(routing=result.routing.routing(demand))
    if not result.converged.all():
        warnings.warn(
            f"{np.sum(~result.converged)} slot(s) reached the cap of {max_iterations} "
            f"iterations, with a gap of up to {np.max(result.gap):.3g} s. The routing is valid; "
            "raise max_iterations to tighten it.",
            RuntimeWarning,
            stacklevel=2,
        )
    return _on_device(_unflattened(result, shape[:-2]))


@jax.custom_jvp
def _differentiable(system: System, deployment: Array, demand: Array, shares: Any) -> Schedule:
    return route(system, deployment, demand, shares)


@jax.custom_jvp
def _constant(system: System, deployment: Array, demand: Array, shares: Any) -> Schedule:
    return route(system, deployment, demand, shares)


@_constant.defjvp
def _refuse(given: Any, changes: Any) -> Any:
    raise InputError("The delay has first derivatives only. Higher ones would need the routing's.")


@_differentiable.defjvp
def _with_derivative(given: Any, changes: Any) -> tuple[Schedule, Schedule]:
    system, deployment, demand, shares = given
    if system.split.pool:
        raise InputError("Under shared cores, the delay has no derivatives.")
    result = _constant(gradients.tightened(system), deployment, demand, shares)
    enough = result.gap <= system.solver.tolerance * (result.delay - result.gap)

    def delay(network: Network, demand: Array, shares: Any) -> Array:
        varied = system._replace(network=network)
        return gradients.delay_at(varied, deployment, demand, shares, result.routing)

    change = jax.jvp(delay, (system.network, demand, shares), (changes[0].network, *changes[2:]))[1]
    none = jax.tree.map(jax.custom_derivatives.zero_from_primal, result)
    return result._replace(converged=result.converged | enough), none._replace(delay=change)


def _on_device(result: Schedule) -> Schedule:
    # `device_put` spares a large result its copy, but takes longer than routing a slot.
    if result.routing.size < 2**16:
        return _copied(result)
    return jax.device_put(result, may_alias=True)


@jax.jit
def _copied(result: Schedule) -> Schedule:
    return jax.tree.map(jnp.copy, result)


def _checked_shares(deployment: Any, cpu_share: Any) -> Shares:
    """A replica without CPU gets no task, but still takes its share of the links."""
    if not is_traced(cpu_share):
        require("cpu_share", cpu_share, cpu_share >= 0, "a share from 0 to 1")
        sums = cpu_share.sum(-1, dtype=float)
        require("The sum of cpu_share", sums, sums <= 1 + 1e-4, "at most 1")
    return Shares(cpu_share * (cpu_share > 1e-9) * deployment, Shares.equal(deployment).link)


def summary(solved: Solved, demand: Any) -> Schedule:
    """From services to slots, in NumPy or JAX. `demand` is [B, M, J]."""
    tasks = demand.sum((1, 2))
    delay = per_task(solved.cost.sum(1), tasks)
    gap = per_task(solved.gap.clip(0).sum(1), tasks) + rounding(demand.shape[1]) * delay
    return Schedule(solved.routing, delay, gap, solved.converged.all(1), solved.iterations.max(1))


def _unflattened(result: Schedule, batch: Any) -> Schedule:
    return Schedule(*(x.reshape((*batch, *x.shape[1:])) for x in result))


@Program
def route(
    system: System,
    deployment: Array,
    demand: Array,
    shares: Shares | None = None,
    *,
    whole: bool = True,
) -> Schedule:
    """`schedule` within a compiled program. The routing has entries only if `whole`."""
    deployment, demand = jnp.broadcast_arrays(deployment, demand.astype(float))
    *batch, cells, services = demand.shape
    if math.prod(batch) == 0:
        empty = jnp.zeros(batch)
        routing = jnp.zeros((*batch, services, cells, cells + 1))
        return Schedule(routing, empty, empty, empty.astype(bool), empty.astype(jnp.int32))
    deployment, demand, shares = jax.tree.map(
        lambda x: jnp.broadcast_to(x, (*batch, cells, services)).reshape(-1, cells, services),
        (deployment, demand, shares),
    )
    if system.split.pool:
        return _unflattened(_from_host(system, deployment, demand, shares), batch)
    solved = solve_traced(system, deployment, demand, shares, whole)
    return _unflattened(summary(solved, demand), batch)


def _from_host(system: System, deployment: Array, demand: Array, shares: Any) -> Schedule:
    (count, cells, services), real = demand.shape, demand.dtype
    routing = jax.ShapeDtypeStruct((count, services, cells, cells + 1), real)
    rest = (jax.ShapeDtypeStruct((count,), x) for x in (real, real, bool, np.int32))
    like = Schedule(routing, *rest)  # type: ignore[arg-type]

    def on_host(system: System, deployment: Any, demand: Any, shares: Any) -> Schedule:
        demand = np.asarray(demand)
        found = summary(route_slots(system, deployment, demand, shares), demand)
        found = found._replace(routing=found.routing.routing(demand))  # type: ignore[attr-defined]
        return jax.tree.map(lambda x, wanted: np.asarray(x, wanted.dtype), found, like)

    given = (system, deployment, demand, shares)
    return jax.pure_callback(on_host, like, *given, vmap_method="sequential")
