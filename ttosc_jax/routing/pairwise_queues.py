"""A start for P4-j under M/M/1 queues: the descent over pairs of `pairwise_descent`.

A pair's best split is still a threshold among the origins. Its place follows from one step that
fits the queues' marginal costs to second order, and so is exact between a queue and the cloud.
No step overloads a replica.
"""

import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.axes import computed_once, larger, repeated, smaller, total
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.p4j import Problems
from ttosc_jax.core.system import MASKED_S
from ttosc_jax.routing.pairwise_descent import MOST_SWEEPS, Tournament, distinct, room_after

# A step takes at most this share of the capacity that a replica has left.
BOLDEST = 0.98
# The cloud is a queue without a service time, and with this capacity.
VAST = 1e12


def queues_exchanged(
    model: CostModel, problems: Problems, capacity: Array, most_sweeps: Array
) -> tuple[Array, Array]:
    """Routing probabilities [R, M, C], and the sweeps that they took."""
    width, tasks, cloud_s = len(capacity), larger(problems.tasks, 1e-30), problems.cloud_s
    saving_s = cloud_s[None] - problems.transfer_s
    limit = computed_once(model.load_at(saving_s, problems.speed[:, None], VAST))
    if width == 1:
        room = room_after(distinct(saving_s), limit, problems.tasks[None])
        return smaller(larger(room, 0), problems.tasks[None]) / tasks[None], jnp.int32(1)

    games, zero = Tournament.of(width), 0 * capacity[0]
    price_s = jnp.stack([*problems.transfer_s, *[cloud_s * 0 + MASKED_S] * games.closed, cloud_s])
    # For each node, its capacity and the time of a task that finds it empty.
    nodes = jnp.stack(
        [
            jnp.stack([*capacity, *[capacity[0]] * games.closed, zero + VAST]),
            jnp.stack([*(1 / problems.speed), *[zero + 1] * games.closed, zero]),
        ],
        1,
    )
    leads = distinct(price_s[games.other] - price_s[games.one])
    terms = jnp.concatenate([leads, nodes[games.one], nodes[games.other]], 2)

    def exchange(step: Array, flows: Array) -> Array:
        match, (one, other) = games.at(step, terms), games.paired(flows)
        lead_s, load = match[:, :-4], total(one, 1)
        (left, first_s), (right, second_s) = (
            _queue(match[:, i], match[:, i + 1], x) for i, x in ((-4, load), (-2, total(other, 1)))
        )
        bend = 2 * (first_s / left + second_s / right)
        skew = 4 * (first_s / left / left - second_s / right / right) / bend
        pair = computed_once(jnp.stack([second_s - first_s, 1 / bend, skew, load, left, right], 1))
        ahead_s, ease, skew, load, left, right = (pair[:, i, None] for i in range(6))
        newton = (lead_s + ahead_s) * ease
        root = jnp.sqrt(smaller(larger(1 + skew * newton, 1e-6), 1e12))
        change = larger(smaller(2 * newton / (root * (1 + root)), BOLDEST * left), -BOLDEST * right)
        combined = computed_once(one + other)
        taken = smaller(
            larger(room_after(lead_s, computed_once(load + change), combined), 0), combined
        )
        # Even a rounding would cost dearly on a closed way.
        taken = jnp.where(abs(lead_s) < MASKED_S / 2, taken, jnp.where(lead_s > 0, combined, 0))
        return games.seated(computed_once(taken), combined)

    # At first each origin spreads its tasks by the loads that it would accept.
    to_edge = limit * computed_once(problems.tasks / larger(total(limit), total(tasks)[None]))[None]
    to_cloud = larger(problems.tasks - total(to_edge), 0)
    start = jnp.stack([*to_edge, *[0 * tasks] * games.closed, to_cloud])
    wanted, steps = min(width + 1, MOST_SWEEPS), len(games.one)
    sweeps = jnp.minimum(wanted, most_sweeps)
    flows = repeated(sweeps * steps, wanted * steps, exchange, start)
    return flows[:width] / tasks[None], sweeps


def _queue(capacity: Array, empty_s: Array, load: Array) -> tuple[Array, Array]:
    """The capacity that is left, and the marginal cost."""
    left = larger(capacity - load, 1e-6 * capacity)
    return left, empty_s * (capacity / left) ** 2
