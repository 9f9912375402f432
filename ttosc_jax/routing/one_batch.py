"""Solve all small P4-j of a batch of slots side by side, as suits an accelerator.

Nothing is packed or gathered: every server counts as a replica, which is closed where the service
is missing.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.axes import total
from ttosc_jax.core.p4j import Problems, Solved
from ttosc_jax.core.system import MASKED_S, System, transfer_s, with_toll
from ttosc_jax.routing import dense
from ttosc_jax.routing.kernel import solve_in_kernel
from ttosc_jax.routing.tables import Slots, Tables


def solve_as_one_batch(system: System, tables: Tables, slots: Slots, whole: bool) -> Solved:
    (batch, cells, services), model, solver = slots.demand.shape, system.model, system.solver
    problems = _laid_out(tables, slots)
    if solver.in_kernel:
        found, passed = solve_in_kernel(model, problems, solver, whole)
    else:
        closed = dense.starts_by_exchanges(model, solver, cells)
        attempt = dense.EXCHANGES_FIRST if closed else dense.STEADY_DESCENT
        found, passed = dense.solve_dense(model, problems, solver, attempt)
    routing = jnp.concatenate([found.to_edge, found.to_cloud[None]]).T[:, : cells * whole]
    facts = (routing, found.cost, found.cost - found.bound, found.iterations, passed)
    return Solved(*(x.reshape(services, batch, *x.shape[1:]).swapaxes(0, 1) for x in facts))


def _laid_out(tables: Tables, slots: Slots) -> Problems:
    """Problem `j * B + b` is service j in slot b.

    One service's problems take about equally long, so the kernel's blocks then wait less for their
    slowest: 23 iterations and not 47, under trained agents on the default scenario.
    """
    (batch, cells, services), networks = slots.demand.shape, len(tables.cloud_s)
    lanes = (services, networks, batch // networks)

    def of_slots(x: Array) -> Array:
        """[B, M, J] -> [M, *lanes]."""
        return jnp.broadcast_to(x, slots.demand.shape).transpose(1, 2, 0).reshape(cells, *lanes)

    def of_networks(x: Array) -> Array:
        """[N, ..., J] -> [..., J, N, 1]."""
        return jnp.moveaxis(x, 0, -1)[..., None]

    divisors = slots.shares.divisors if slots.shares else [slots.hosted[..., None]] * 2
    tasks, on_cpu, on_link = map(of_slots, (slots.demand, *divisors))
    # A service that nobody asks for goes to the cloud, as on a CPU.
    present = of_slots(slots.deployment) & (total(tasks) > 0)[None]
    mbit = on_link * of_networks(tables.task_mbit)[None]
    travel_s = transfer_s(of_networks(tables.s_per_mbit[..., None]), mbit[None])
    travel_s = with_toll(travel_s, None if tables.toll_s is None else of_networks(tables.toll_s))
    parts = (
        tasks,
        jnp.where(present[None], travel_s, MASKED_S).swapaxes(0, 1),
        jax.tree.map(of_networks, tables.speed) / on_cpu,
        jnp.broadcast_to(of_networks(tables.cloud_s), tasks.shape),
        present[:, None] & jnp.eye(cells, dtype=bool)[..., None, None, None],
        present,
    )
    return Problems(*jax.tree.map(lambda x: x.reshape(*x.shape[:-3], -1), parts))
