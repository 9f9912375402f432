"""A start for P4-j under a quadratic cost: coordinate descent over pairs of nodes.

Two nodes share out the tasks that they have. Origins sort by the difference of their two prices, so
the best split is a threshold. The cloud is a node without curvature. With one replica that is the
optimum, and with more a few sweeps nearly always reach it. As in a round-robin tournament, all
nodes exchange at once and then move on by one seat, so that a step is two small kernels.
"""

import functools
import itertools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.core.axes import computed_once, larger, repeated, smaller, total
from ttosc_jax.core.p4j import Problems
from ttosc_jax.core.system import MASKED_S

MOST_SWEEPS = 6


class Tournament(NamedTuple):
    """The replicas, a closed node if their number is even, and the cloud, which stays seated."""

    closed: int
    move: np.ndarray  # the seat from which each seat's node comes
    one: np.ndarray  # [steps, pairs] the nodes that meet
    other: np.ndarray

    @classmethod
    def of(cls, width: int) -> "Tournament":
        pairs = width // 2 + 1
        move = np.array([*range(1, 2 * pairs - 1), 0, 2 * pairs - 1])
        seats = np.array([*itertools.accumulate([move] * (2 * pairs - 1), lambda x, y: x[y])])
        return cls(1 - width % 2, move, seats[:, :pairs], seats[:, : pairs - 1 : -1])

    def at(self, step: Array, terms: Array) -> Array:
        # Left to fuse, the slice keeps XLA from making vector code.
        return computed_once(terms[lax.rem(step.astype(jnp.uint32), jnp.uint32(len(self.one)))])

    def paired(self, flows: Array) -> tuple[Array, Array]:
        """[pairs, M, C] twice, once the nodes have moved on."""
        pairs = range(self.one.shape[1])
        one = jnp.stack([flows[self.move[i]] for i in pairs])
        return one, jnp.stack([flows[self.move[-1 - i]] for i in pairs])

    def seated(self, taken: Array, combined: Array) -> Array:
        return jnp.stack([*taken, *(combined[i] - taken[i] for i in reversed(range(len(taken))))])


def exchanged(problems: Problems, curvature: Array, most_sweeps: Array) -> tuple[Array, Array]:
    """Routing probabilities [R, M, C], and the sweeps that they took."""
    width, tasks = len(curvature), larger(problems.tasks, 1e-30)
    _, move, one, other = games = Tournament.of(width)
    closed, pairs = [problems.cloud_s * 0 + MASKED_S] * games.closed, one.shape[1]
    price_s = jnp.stack([*problems.transfer_s, *closed, problems.cloud_s])
    bend = jnp.stack([*curvature, *[curvature[0]] * len(closed), 0 * curvature[0]])
    both = bend[one] + bend[other]
    lead = distinct((price_s[other] - price_s[one]) / both[:, :, None])
    terms = jnp.concatenate([lead, (bend[other] / both)[:, :, None]], 2)

    def exchange(step: Array, flows: Array) -> Array:
        pair = games.at(step, terms)
        combined = computed_once(
            jnp.stack([flows[move[i]] + flows[move[-1 - i]] for i in range(pairs)])
        )
        taken = computed_once(
            smaller(larger(_room(pair[:, :-1], pair[:, -1:], combined), 0), combined)
        )
        return games.seated(taken, combined)

    wanted = min(width + 1, MOST_SWEEPS) if width > 1 else 1
    sweeps = jnp.minimum(wanted, most_sweeps)
    if width == 1:
        flows = exchange(jnp.int32(0), jnp.stack([0 * tasks, problems.tasks]))
    else:
        *to_edge, to_cloud = _in_proportion(problems, curvature)
        start = jnp.stack([*to_edge, *[0 * tasks] * len(closed), to_cloud])
        flows = repeated(sweeps * len(one), wanted * len(one), exchange, start)
    return flows[:width] / tasks[None], sweeps


def _room(lead: Array, part: Array, combined: Array) -> Array:
    """[P, M, C] what a pair's first node takes of each origin, after those with a greater `lead`.

    Were all prices equal, it would take `part` [P, 1, C] of their `combined` tasks.
    """
    terms = (
        combined[:, m, None] * jnp.where(lead[:, m, None] > lead, part - 1, part)
        for m in range(combined.shape[1])
    )
    return functools.reduce(jnp.add, terms, lead)


def room_after(lead: Array, load: Array, combined: Array) -> Array:
    """[P, M, C] what is left of the `load` that an origin accepts, after those with more `lead`."""
    ahead = (
        jnp.where(lead[:, m, None] > lead, combined[:, m, None], 0) for m in range(lead.shape[1])
    )
    return functools.reduce(jnp.subtract, ahead, load)


def distinct(lead: Array) -> Array:
    """[..., M, C] with the origin's number in its last bits, so that no two origins tie."""
    origins = lead.shape[-2]
    bits = lax.bitcast_convert_type(lead + 1e-30, f"int{jnp.finfo(lead.dtype).bits}")
    number = jnp.arange(origins, dtype=bits.dtype).reshape((1,) * (lead.ndim - 2) + (-1, 1))
    return lax.bitcast_convert_type(bits & -(2 ** (origins - 1).bit_length()) | number, lead.dtype)


def _in_proportion(problems: Problems, curvature: Array) -> list[Array]:
    """Flows [M, C] to each replica and the cloud, optimal if transfers were free."""
    tasks = problems.tasks
    ease = jnp.where(problems.transfer_s < MASKED_S, 1 / curvature[:, None], 0)
    price_s = smaller(total(tasks)[None] / larger(total(ease), 1e-30), problems.cloud_s)
    to_edge = ease * computed_once(price_s * tasks / larger(total(tasks), 1e-30)[None])[None]
    return [*to_edge, larger(tasks - total(to_edge), 0)]
