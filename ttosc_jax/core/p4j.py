"""A chunk of P4-j problems, with its objective and its optimality certificate.

C problems, M origins, R replicas. The problem axis is last, so that it fills the vector lanes.
In flows `x = p * tasks`, P4-j minimises

    sum(transfer_s * x) + sum_n busy_s(sum_m x[n, m], speed[n]) + sum_m cloud_s[m] * (tasks left)
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.axes import computed_once, larger, largest, smaller, smallest, total
from ttosc_jax.core.cost import CostModel

# What a row lacks beyond this sum is rounding, and a slow cloud would magnify it.
FULL = 1 - 1e-5


class Problems(NamedTuple):
    tasks: Array  # [M, C]
    transfer_s: Array  # [R, M, C] to each replica; equation (2) is a huge one
    speed: Array  # [R, C]
    cloud_s: Array  # [M, C]
    local: Array  # [R, M, C] whether the replica is on the origin's own server
    present: Array  # [R, C] False for padding


class Solution(NamedTuple):
    to_edge: Array  # [R, M, C] routing probabilities
    to_cloud: Array  # [M, C]
    cost: Array  # [C] task-seconds
    bound: Array  # [C] no routing costs less
    iterations: Array  # [C]


def with_cloud(to_edge: Array) -> tuple[Array, Array]:
    """Routing probabilities [R, ...] to the replicas, and the rest [...] for the cloud."""
    served = total(to_edge)
    full = served > FULL
    return to_edge / jnp.where(full, served, 1)[None], jnp.where(full, 0, 1 - served)


def certify(
    model: CostModel,
    problems: Problems,
    to_edge: Array,
    price_s: Callable[[Array], Array],
    limit: Array | None = None,
) -> Solution:
    """Complete the rows to distributions, and bracket the optimum by their cost and a dual value.

    For any prices `server[n] >= 0` and `origin[m] <= min(cloud_s, transfer_s + server)`, weak
    duality gives `optimum >= sum(tasks * origin) - sum(surplus_s(server))`. `price_s` guesses
    good ones from the loads. What a replica gets beyond its `limit` goes to the cloud.
    """
    tasks, transfer_s, speed, cloud_s, *_ = problems
    to_edge, to_cloud = with_cloud(to_edge)
    asked = load = total(to_edge * tasks, 1)
    if limit is not None:
        load = smaller(asked, limit)
        refused = to_edge * jnp.where(asked > limit, 1 - limit / asked, 0)[:, None]
        to_edge, to_cloud = to_edge - refused, to_cloud + total(refused)
    travel_s = total(to_edge * transfer_s) + to_cloud * cloud_s
    cost = total(computed_once(tasks * travel_s)) + total(model.busy_s(load, speed))

    # Tighten the guess: lower each server's price until some origin would notice.
    asked_s = transfer_s + price_s(asked)[:, None]
    origin = computed_once(smaller(smallest(asked_s), cloud_s))
    server = largest(jnp.where(tasks > 0, larger(origin - transfer_s, 0), 0), 1)
    bound = dual_value(total(tasks * origin), total(model.surplus_s(server, speed, total(tasks))))

    # An origin without tasks gets the nodes at which a first one would add least.
    # Stored, since each copy of a fused comparison may round its own way.
    cheapest = computed_once(jnp.where(asked_s <= origin * (1 + 1e-6), 1.0, 0))
    ties = total(cheapest)
    to_edge = jnp.where(tasks > 0, to_edge, cheapest / larger(ties, 1))
    to_cloud = jnp.where(tasks > 0, to_cloud, ties == 0)
    return Solution(to_edge, to_cloud, cost, bound, jnp.zeros(cost.shape, jnp.int32))


class Solved(NamedTuple):
    """For each service in each slot."""

    routing: Any  # [..., M, M + 1]
    cost: Any  # task-seconds
    gap: Any  # task-seconds
    iterations: Any
    converged: Any


def rounding(cells: int) -> float:
    """Cost and bound are sums over the cells, each a few roundings from its exact value."""
    return (32 + cells) * float(jnp.finfo(jnp.result_type(float)).eps)


def dual_value(paid: Array, surplus: Array) -> Array:
    """Near a replica's capacity both may dwarf their difference, and so may their rounding."""
    return paid - surplus * (1 + 8 * float(jnp.finfo(paid.dtype).eps))


def is_within(tolerance: Array, cost: Array, bound: Array, cells: int) -> Array:
    """The certificate. It is relative to the bound alone, so no scale of the input can fool it."""
    return cost - bound <= larger(tolerance - rounding(cells), rounding(cells)) * bound


class Schedule(NamedTuple):
    """The routing of one slot, or of a batch of slots along the leading axes."""

    routing: Array  # [..., J, M, M + 1] probabilities from origin to node, the cloud last
    delay: Array  # [...] mean seconds per task
    gap: Array  # [...] seconds; `delay` exceeds the optimum by no more
    converged: Array  # [...] False where a service reached the iteration cap first
    iterations: Array  # [...] of the slowest service
