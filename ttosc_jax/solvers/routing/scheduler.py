"""Problem P2: the optimal routing of a slot's tasks, with a certificate."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.model.arrays import is_traced, require, shaped
from ttosc_jax.model.cost import CostModel
from ttosc_jax.model.network import Network
from ttosc_jax.model.objective import per_task
from ttosc_jax.model.shares import Shares
from ttosc_jax.model.system import System
from ttosc_jax.solvers.axes import computed_once, total
from ttosc_jax.solvers.routing.batches import route_slots
from ttosc_jax.solvers.routing.flows import Flows
from ttosc_jax.solvers.routing.packing import solve_slots
from ttosc_jax.solvers.routing.problems import MAX_ITERATIONS, TOLERANCE, Solved, rounding
from ttosc_jax.support.errors import InputError, check_count, check_number


class Schedule(NamedTuple):
    """The routing of one slot, or of a batch of slots along the leading axes."""

    routing: Array  # [..., J, M, M + 1] probabilities from origin to node, the cloud last
    delay: Array  # [...] mean seconds per task
    gap: Array  # [...] seconds; `delay` exceeds the optimum by no more
    converged: Array  # [...] False where a service reached the iteration cap first
    iterations: Array  # [...] of the slowest service


def schedule(
    network: Network,
    deployment: Any,
    demand: Any,
    *,
    model: CostModel | None = None,
    cpu_share: Any = None,
    tolerance: float = TOLERANCE,
    max_iterations: int = MAX_ITERATIONS,
) -> Schedule:
    """Route `demand` [..., M, J] over `deployment` [..., M, J] at the least mean delay.

    Leading axes broadcast. Each service stops once its certified gap is at most `tolerance` times
    its optimum. A call that reaches `max_iterations` first warns; under `jit` or `vmap`, read
    `converged` instead. Storage is not checked: see `Network.fits`. `model` is the delay at a
    server, by default the paper's. `cpu_share` [..., M, J], as from `allocate_cpu`, replaces the
    equal split of each server's CPU.
    """
    system = System.of(network, model)
    deployment, demand = network.check_deployment(deployment), network.check_demand(demand)
    if not is_traced(tolerance):
        check_number("tolerance", tolerance, most=1, positive=True)
    if not is_traced(max_iterations):
        check_count("max_iterations", max_iterations, most=2**30)
    given = {"deployment": deployment, "demand": demand}
    if cpu_share is not None:
        given["cpu_share"] = shaped("cpu_share", cpu_share, ..., *network.axes)
    try:
        shape = np.broadcast_shapes(*(x.shape for x in given.values()))
    except ValueError:
        shapes = " and ".join(f"{name} {list(x.shape)}" for name, x in given.items())
        raise InputError(f"The leading axes of {shapes} do not broadcast.") from None
    shares = None
    if cpu_share is not None:
        shares = _checked_shares(deployment, given["cpu_share"])
        deployment = shares.cpu > 0
    if is_traced(system, deployment, demand, shares, tolerance, max_iterations) or 0 in shape:
        return route(system, deployment, demand, tolerance, max_iterations, shares=shares)

    deployment, demand, shares = jax.tree.map(
        lambda x: np.broadcast_to(x, shape).reshape(-1, *shape[-2:]),
        (deployment, demand.astype(jnp.result_type(float), copy=False), shares),
    )
    solved = route_slots(system, deployment, demand, tolerance, max_iterations, shares)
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


@functools.partial(jax.jit, static_argnames="whole")
def route(
    system: System,
    deployment: Array,
    demand: Array,
    tolerance: Array | float = TOLERANCE,
    max_iterations: Array | int = MAX_ITERATIONS,
    whole: bool = True,
    shares: Shares | None = None,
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
    solved = solve_traced(system, deployment, demand, tolerance, max_iterations, whole, shares)
    return _unflattened(summary(solved, demand), batch)


def solve_traced(
    system: System,
    deployment: Array,
    demand: Array,
    tolerance: Array | float = TOLERANCE,
    max_iterations: Array | int = MAX_ITERATIONS,
    whole: bool = True,
    shares: Shares | None = None,
) -> Solved:
    """`solve_slots` for callers that may be under `vmap`."""
    settings = (
        jax.tree.map(lambda x: jnp.asarray(x, float), system),
        jnp.asarray(tolerance, float),
        jnp.asarray(max_iterations, jnp.int32),
        () if whole else None,  # a pytree's structure is static
    )
    return _route_flat(settings, deployment, demand, shares)


@jax.custom_batching.custom_vmap
def _route_flat(settings: Any, deployment: Array, demand: Array, shares: Shares | None) -> Solved:
    whole = settings[3] is not None
    return solve_slots(settings[0], deployment, demand, *settings[1:3], shares, whole=whole)


@_route_flat.def_vmap
def _route_batched(size: int, batched: Any, *arguments: Any) -> tuple[Any, Any]:
    """Fold a mapped axis into the batch. A plain `vmap` would pack each episode on its own."""

    def spread(tree: Any, mapped: Any) -> Any:
        return jax.tree.map(
            lambda x, has_axis: x if has_axis else jnp.broadcast_to(x, (size, *x.shape)),
            tree,
            mapped,
        )

    if any(jax.tree.leaves(batched[0])):
        result = lax.map(lambda each: _route_flat(*each), spread(arguments, tuple(batched)))
    else:
        result = _each_once(arguments[0], *spread(arguments[1:], tuple(batched[1:])))
    return result, jax.tree.map(lambda _: True, result)


def _each_once(settings: Any, deployment: Array, demand: Array, shares: Shares | None) -> Solved:
    """For [E, B, M, J]. A problem that the episode before has too is not solved again.

    Environments in a group share their demand, and most of their deployment.
    """
    hosted = computed_once(deployment.sum(-1, keepdims=True, dtype=jnp.int32).astype(float))
    sharing = jnp.where(deployment, hosted, 0)
    differs = (sharing[1:] != sharing[:-1]) | (demand[1:] != demand[:-1])
    for share in shares or ():
        differs |= share[1:] != share[:-1]
    new = jnp.concatenate([jnp.ones_like(demand[:1, :, 0]), total(differs * 1.0, 2)]) > 0
    slots = (deployment, demand * new[:, :, None], shares)
    solved = _route_flat(settings, *jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), slots))

    def latest(source: Array, own: tuple[Array, Array]) -> tuple[Array, Array]:
        return (source := jnp.where(*own, source)), source

    number = jnp.arange(new.size, dtype=jnp.int32).reshape(new.shape)
    source = lax.scan(latest, number[0], (new, number))[1]
    return jax.tree.map(lambda x: x.reshape(new.size, *x.shape[2:])[source], solved)
