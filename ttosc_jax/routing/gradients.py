"""Derivatives of the least delay, by the envelope theorem.

At the optimum a small change of the routing changes the delay only to second order. So the delay's
derivative is that of the objective with the routing held fixed, and no solver is differentiated.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.objective import per_task
from ttosc_jax.core.shares import Shares
from ttosc_jax.core.system import System, flows_of

# Flows are only as accurate as the root of the delay's tolerance, so derivatives ask for more.
TOLERANCE = 1e-5


def tightened(system: System) -> System:
    tolerance = jnp.minimum(system.solver.tolerance, TOLERANCE)
    return system._replace(solver=dataclasses.replace(system.solver, tolerance=tolerance))


def delay_at(
    system: System, deployment: Array, demand: Array, shares: Shares | None, routing: Array
) -> Array:
    """[...] the mean delay under the optimal `routing`, in a form whose derivatives are finite."""
    network, cells = system.network, system.network.num_cells
    diagonal = jnp.eye(cells, dtype=bool)
    linked = ~diagonal & (network.link_mbps > 0)
    # No task takes a missing link, but 0 times its infinite derivative would be NaN.
    finite = dataclasses.replace(
        network,
        link_mbps=jnp.where(linked, network.link_mbps, 1),
        task_mbit=network.task_mbit + 1e-20,
    )
    travel_s, speed = system._replace(network=finite).shared(deployment, shares)
    tasks = demand.swapaxes(-1, -2)
    cloud_s = jnp.broadcast_to(system.cloud_s.T, tasks.shape)

    # An origin without tasks would send a first one where it adds least.
    load = jax.lax.stop_gradient(flows_of(routing, demand)[..., :-1].sum(-2))
    price_s = travel_s + system.model.marginal_s(load, speed)[..., None, :]
    reached = jnp.broadcast_to(diagonal | linked, price_s.shape)
    is_open = deployment.swapaxes(-1, -2)[..., None, :] & reached
    prices: Any = (jnp.where(is_open, price_s, jnp.inf), cloud_s[..., None])
    first = jax.nn.one_hot(jnp.concatenate(prices, -1).argmin(-1), cells + 1)
    flows = flows_of(jnp.where(tasks[..., None] > 0, routing, first), demand)

    load = flows[..., :-1].sum(-2)
    # A user's `busy_s` may have no slope at exactly 0.
    busy_s = system.model.busy_s(load + 1e-12 * (load <= 0), speed)
    total_s = (flows[..., :-1] * travel_s).sum(-1) + flows[..., -1] * cloud_s + busy_s
    return per_task(total_s.sum((-1, -2)), demand.sum((-1, -2)))
