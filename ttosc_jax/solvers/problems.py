"""A chunk of P4-j problems, with its objective and its optimality certificate.

C problems, M origins, R replicas. The problem axis is last, so that it fills the vector lanes.
In flows `x = p * tasks`, P4-j minimises

    sum(transfer_s * x) + sum_n load_s[n] * (sum_m x[n, m])^2 + sum_m cloud_s[m] * (tasks left)
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from ttosc_jax.solvers.axes import larger, largest, smaller, smallest, total

# The transfer time to a server that lacks the service: equation (2) as a cost.
MASKED_S = 1e15


class Problems(NamedTuple):
    tasks: Array  # [M, C]
    transfer_s: Array  # [R, M, C] to each replica
    load_s: Array  # [R, C] the delay that each task of load adds at a replica
    cloud_s: Array  # [M, C]
    local: Array  # [R, M, C] whether the replica is on the origin's own server


class Solution(NamedTuple):
    to_edge: Array  # [R, M, C] routing probabilities
    to_cloud: Array  # [M, C]
    cost: Array  # [C] task-seconds
    bound: Array  # [C] no routing costs less
    iterations: Array  # [C]


def certify(problems: Problems, to_edge: Array) -> Solution:
    """Complete the rows to distributions, and bracket the optimum by their cost and a dual value.

    For any prices `server[n] >= 0` and `origin[m] <= min(cloud_s, transfer_s + server)`, weak
    duality gives `optimum >= sum(tasks * origin) - sum(server^2 / (4 load_s))`.
    """
    tasks, transfer_s, load_s, cloud_s, _ = problems
    # A rest as small as this is rounding, and a slow cloud would magnify it.
    served = total(to_edge)
    full = served > 1 - 1e-5
    to_edge = to_edge / jnp.where(full, served, 1)
    to_cloud = jnp.where(full, 0, 1 - served)

    load = total(to_edge * tasks, 1)
    travel_s = total(to_edge * transfer_s) + to_cloud * cloud_s
    cost = total(tasks * travel_s) + total(load_s * load * load)

    # Start from the marginal costs of the present loads, which give the Frank-Wolfe gap, and
    # tighten it: lower each server's price until some origin would notice.
    origin = smaller(smallest(transfer_s + (2 * load_s * load)[:, None]), cloud_s)
    server = largest(jnp.where(tasks > 0, larger(origin - transfer_s, 0), 0), 1)
    bound = total(tasks * origin) - total(server * server / (4 * load_s))
    return Solution(to_edge, to_cloud, cost, bound, jnp.zeros(cost.shape, jnp.int32))
