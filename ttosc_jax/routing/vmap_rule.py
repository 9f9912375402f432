"""The scheduler under `vmap`. A mapped axis joins the batch, so problems are packed once."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.axes import UNROLL_LIMIT, computed_once, total
from ttosc_jax.core.device import on_cpu
from ttosc_jax.core.p4j import Solved
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.system import System
from ttosc_jax.routing.choice import typed
from ttosc_jax.routing.packing import solve_slots


def solve_traced(
    system: System,
    deployment: Array,
    demand: Array,
    shares: Shares | None = None,
    whole: bool = True,
) -> Solved:
    """`solve_slots` for callers that may be under `vmap`."""
    # A pytree's structure is static.
    return _solve(typed(system, jnp), () if whole else None, deployment, demand, shares)


def _plain(system: System, whole: Any, *slots: Any) -> Solved:
    return solve_slots(system, *slots, whole=whole is not None)


_solve = jax.custom_batching.custom_vmap(_plain)


@_solve.def_vmap
def _solve_mapped(size: int, batched: Any, system: System, whole: Any, *slots: Any) -> Any:
    def spread(tree: Any, mapped: Any) -> Any:
        return jax.tree.map(
            lambda x, has_axis: x if has_axis else jnp.broadcast_to(x, (size, *x.shape)),
            tree,
            mapped,
        )

    slots, mapped = spread(slots, tuple(batched[2:])), batched[0]
    axes = system.network.cpu_ghz.ndim - mapped.network.cpu_ghz  # 2 within an inner `vmap`
    if axes == 1 and not any(jax.tree.leaves(mapped)):
        solve = functools.partial(_solve, system, whole)
        result = _each_once(solve, *slots) if on_cpu() else _joined(solve, *slots)
    elif system.network.num_cells > UNROLL_LIMIT or any(jax.tree.leaves(mapped.solver)):
        result = jax.vmap(_plain)(spread(system, mapped), whole, *slots)
    else:
        each = spread(*(x._replace(solver=None) for x in (system, mapped)))  # type: ignore[arg-type]
        networks = jax.tree.map(lambda x: x.reshape(-1, *x.shape[axes:]), each)
        result = _joined(
            functools.partial(_solve, networks._replace(solver=system.solver), whole), *slots
        )
    return result, jax.tree.map(lambda _: True, result)


def _joined(solve: Any, *slots: Any) -> Solved:
    """For [E, B, M, J]."""
    solved = solve(*jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), slots))
    return jax.tree.map(lambda x: x.reshape(*slots[0].shape[:2], *x.shape[1:]), solved)


def _each_once(solve: Any, deployment: Array, demand: Array, shares: Shares | None) -> Solved:
    """As `_joined`, but a problem that the episode before has too is not solved again.

    Environments in a group share their demand, and most of their deployment.
    """
    hosted = computed_once(deployment.sum(-1, keepdims=True, dtype=jnp.int32).astype(float))
    sharing = jnp.where(deployment, hosted, 0)
    differs = (sharing[1:] != sharing[:-1]) | (demand[1:] != demand[:-1])
    for share in shares or ():
        differs |= share[1:] != share[:-1]
    new = jnp.concatenate([jnp.ones_like(demand[:1, :, 0]), total(differs * 1.0, 2)]) > 0
    solved = _joined(solve, deployment, demand * new[:, :, None], shares)
    source = lax.cummax(new * jnp.arange(new.size, dtype=jnp.int32).reshape(new.shape))
    return jax.tree.map(lambda x: x.reshape(new.size, *x.shape[3:])[source], solved)
