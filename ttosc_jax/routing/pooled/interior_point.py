"""A primal-dual interior point method for many independent problems at once.

Each minimises `cost @ share + sum(queueing(use @ share))`, where the shares of each row's ways lie
on a simplex. Queues are stiff next to their capacity, where first-order methods crawl.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ttosc_jax.support.budget import out_of_time

MOST_ITERATIONS, HALVINGS = 200, 40
# The barrier follows the gap at this distance, and a step goes at most so far toward a boundary.
CENTRING, TO_BOUNDARY = 0.1, 0.99
# Newton's matrix leaves out a queue or a way to which curvature adds less than this share.
NEGLIGIBLE = 1e-3


class Convex(NamedTuple):
    cost: np.ndarray  # [ways]
    row: np.ndarray  # [ways] ascending, with none left out
    size: np.ndarray  # [rows] those of a problem sum to 1
    problem: np.ndarray  # [rows]
    use: sparse.csr_array  # [queues, ways]
    owner: np.ndarray  # [queues] their problems
    queueing: Callable[[np.ndarray], tuple[np.ndarray, ...]]  # with two derivatives


def minimised(
    convex: Convex, count: int, tolerance: float, most: int, cutoff: float
) -> tuple[np.ndarray, int]:
    """The shares for `count` problems, and the iterations. One that cannot beat `cutoff` stops."""
    cost, row, use = convex.cost, convex.row, convex.use
    problem, starts = convex.problem[row], np.flatnonzero(np.diff(row, prepend=-1))
    ways = np.bincount(row)[row]
    # The barrier weighs a row by its demand, so that a quiet one is solved as well as a busy one.
    pull = convex.size[row] / ways

    def total(x: np.ndarray) -> np.ndarray:
        return np.bincount(problem, x, count)

    def least(x: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(x, starts)[row]

    def evaluated(share: np.ndarray) -> tuple[np.ndarray, ...]:
        value, slope, curve = convex.queueing(use @ share)
        return total(cost * share) + np.bincount(convex.owner, value, count), slope, curve

    share = (least(cost) / cost) ** 2 + 0.02
    share /= np.bincount(row, share)[row]
    (value, slope, curve), barrier, dual = evaluated(share), np.full(count, np.inf), None
    for iteration in range(min(most, MOST_ITERATIONS) + 1):
        gradient = cost + use.T @ slope
        gradient -= least(gradient)
        gap = total(gradient * share)
        # Beside the cost of an overload, the other rows would hardly count.
        is_open = gap > tolerance * (total(cost * share) + 1e-3 * value) / 2
        is_open &= value - gap < cutoff
        if iteration == most or not is_open.any() or out_of_time(iteration > 30, "exact routing"):
            break
        barrier = np.where(
            is_open | (barrier > 1e300), np.minimum(barrier, CENTRING * gap), barrier
        )
        weight = barrier.clip(1e-30)[problem] * pull
        dual = gradient + weight / share if dual is None else dual
        dual = dual.clip(1e-4 * weight / share, gradient + 1e4 * weight / share)
        gradient -= weight / share
        step = _newton(row, starts, share / dual, gradient, use, curve) * is_open[problem]
        change = (weight - dual * (share + step)) / share * is_open[problem]
        dual = np.maximum(dual + change, (1 - TO_BOUNDARY) * dual)

        # Each row stops at its own boundary. Otherwise one of thousands would hold back all.
        longest = TO_BOUNDARY / np.maximum(-least(step / share), TO_BOUNDARY)
        length = np.ones(count)
        for _ in range(HALVINGS):
            tried = evaluated(share + (moved := np.minimum(length[problem], longest) * step))
            rise = tried[0] - value - total(weight * np.log1p(moved / share))
            if not (worse := rise > 1e-13 * value).any():
                break
            length[worse] /= 2
        share, (value, slope, curve) = share + moved, tried
    return share, iteration


def _newton(
    row: np.ndarray,
    starts: np.ndarray,
    freedom: np.ndarray,
    gradient: np.ndarray,
    use: sparse.csr_array,
    curve: np.ndarray,
) -> np.ndarray:
    """The step under the Hessian `1 / freedom + use.T curve use` that keeps each row's sum.

    The freest way of each row takes up what the others change, which avoids cancellation.
    """
    pivot = np.lexsort((-freedom, row))[starts]
    others = np.flatnonzero(np.arange(len(row)) != pivot[row])
    if not (count := len(others)):
        return 0 * freedom
    places = (np.c_[others, pivot[row[others]]].ravel(), 2 * np.arange(count + 1))
    basis = sparse.csc_array((np.tile([1.0, -1.0], count), *places), (len(row), count))
    bent = (sparse.diags_array(np.sqrt(curve)) @ use @ basis).tocsr()
    matters = bent.power(2).sum(0) * freedom[others] > NEGLIGIBLE
    bent.data *= matters[bent.indices]
    bent.eliminate_zeros()
    bent = bent[np.flatnonzero(bent.power(2) @ freedom[others] > NEGLIGIBLE)]
    wanted = -(basis.T @ gradient)
    # One busy site's cores join hundreds of ways, so the entries count, and not the unknowns.
    by_ways, by_queues = (np.square(x).sum() for x in map(np.bincount, bent.nonzero()))
    if by_ways < by_queues:
        matrix = basis.T @ sparse.diags_array(1 / freedom) @ basis + bent.T @ bent
        return basis @ _solved(matrix, wanted)
    # Woodbury's identity gives a system over the queues.
    parts = freedom[others] / np.sqrt(np.bincount(row, freedom))[row[others]]
    rows = sparse.csr_array((parts, row[others], np.arange(count + 1)), (count, len(starts)))
    inverse = sparse.diags_array(freedom[others]) - rows @ rows.T
    if bent.shape[0]:
        matrix = sparse.eye_array(bent.shape[0]) + bent @ inverse @ bent.T
        wanted -= bent.T @ _solved(matrix, bent @ (inverse @ wanted))
    return basis @ (inverse @ wanted)


def _solved(matrix: sparse.sparray, wanted: np.ndarray) -> np.ndarray:
    """It is positive definite, and the diagonal's last digits keep it so."""
    matrix = (matrix + sparse.diags_array(1e-14 * matrix.diagonal())).tocsc()
    options = {"SymmetricMode": True}
    return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve(wanted)
