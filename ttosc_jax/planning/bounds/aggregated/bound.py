"""The Lagrangian bound, relaxed further for networks on which that one would take hours.

The origins of a connected component share a multiplier (a price), and a server tells apart only its
local tasks and a few rings of other cells, each reached over its fastest link. That stays
valid, since each step only raises earnings: a replica earns the extra prices of all tasks that can
reach it, a price on storage replaces the knapsack, and large numbers of services get the speeds of
the smallest. This file evaluates the bound, at the prices that `multipliers` finds.
"""

import jax
import numpy as np
from scipy.sparse.csgraph import connected_components

from ttosc_jax.core.objective import slot_weights
from ttosc_jax.core.system import System
from ttosc_jax.planning.bounds.aggregated.multipliers import good_prices
from ttosc_jax.planning.bounds.aggregated.subproblem import Prices, Subproblem, earnings, payments
from ttosc_jax.planning.bounds.lagrangian import most_services
from ttosc_jax.planning.bounds.rule_multipliers import RelaxedRules

ROUNDING = 1e-4
BISECTIONS = 16
# Where rings begin among a server's links, from the fastest to the slowest.
RINGS = (0, 0.15, 0.45)


def aggregated_lower_bound(
    system: System, frame: np.ndarray, steps: int, rules: RelaxedRules | None = None
) -> float:
    """For one frame [K, M, J]. Of the `rules` it knows only the pairs that are closed."""
    network, frame = system.network, frame.astype(np.float32)
    links = np.where(np.eye(network.num_cells, dtype=bool), 0, abs(np.asarray(network.link_mbps)))
    components, component = connected_components(links > 0, connection="weak")
    share = np.minimum(network.service_gb / np.maximum(network.room_gb[:, None], 1e-30), 2)
    share = np.where(rules.closed, 2, share) if rules else share
    # [rings + 1, M] the fastest rate of each ring, and then 0.
    places = np.outer(RINGS, np.count_nonzero(links, 0)).astype(int)
    rates = np.r_[np.take_along_axis(-np.sort(-links, 0), places, 0), [0 * links[0]]]
    within = ((rates[1:, :, None] < links.T) | np.eye(len(links), dtype=bool)).astype(np.float32)
    local = np.ascontiguousarray(frame.swapaxes(0, 1))
    reach = within.swapaxes(0, 1).reshape(-1, len(local)) @ local.reshape(len(local), -1)
    reach = reach.reshape(len(local), -1, *local.shape[1:])
    # A ring must cost no less than those within it, so it takes the least of all beyond those.
    beyond = (within[-1] > 0) & (np.r_[[np.eye(len(links))], within[:-1]] == 0)
    latency_s = np.where(beyond, np.transpose(network.latency_ms), 1e9).min(2).T / 1000
    with np.errstate(divide="ignore"):
        s_per_mbit = 1 / rates[:-1].T
    weights, most = slot_weights(frame), most_services(network)
    given = (system, local, reach, weights, s_per_mbit, share, component, within[-1], latency_s)
    subproblem = jax.device_put(Subproblem(*given))
    idle_s = system.charges.idle * weights.sum() * (1 - ROUNDING) if system.charges else 0
    if system.split.cpu and system.model.fixed_curvature(1.0) is not None:
        return idle_s + _whole_cpu_bound_s(
            subproblem, good_prices(subproblem, components, most, 0)[0]
        )
    tried = good_prices(subproblem, components, most, steps)
    return idle_s + max(_bound_s(subproblem, prices, most) for prices in tried)


def _whole_cpu_bound_s(subproblem: Subproblem, prices: Prices) -> float:
    """Under the paper's model, no split earns more than a whole CPU does with its best service.

    Storage and transfers are free here.
    """
    system, paid = subproblem.system, float(np.sum(_payments(subproblem, prices)[0], dtype=float))
    shared_s, weights, component = jax.device_get(
        (prices.shared_s, subproblem.weights, subproblem.component)
    )
    by_speed = np.tensordot(weights, system.model.surplus_s(shared_s, 1.0, np.inf), (0, 1))
    earned = float((by_speed[component] * np.asarray(system.speed)).max(1).sum(dtype=float))
    return max(0.0, paid - earned - ROUNDING * (paid + earned))


def _bound_s(subproblem: Subproblem, prices: Prices, most: int) -> float:
    (each_paid, extras), share = jax.device_get((_payments(subproblem, prices), subproblem.share))
    best, fewest = np.zeros(len(share)), 1
    while fewest <= most:
        # Large counts are bounded a few at a time, with the speeds of the smallest, if more speed
        # never does harm.
        count = min(most, fewest + fewest // 25 * (not subproblem.system.checked.slower))
        values = extras + np.asarray(_earnings(subproblem, prices.shared_s, np.float32(fewest)))
        best = np.maximum(best, _most_earned(np.where(share > 1, 0, values), share, count, best))
        fewest = count + 1
    paid = each_paid.sum(dtype=float)
    return max(0.0, float(paid - best.sum() - ROUNDING * (paid + best.sum())))


_payments, _earnings = jax.jit(payments), jax.jit(earnings)


def _most_earned(
    values: np.ndarray, share: np.ndarray, count: int, known: np.ndarray
) -> np.ndarray:
    """[M] no `count` or fewer services that fit earn more. Any price of storage shows it.

    A server is left alone once it is below what is `known` of it with fewer services.
    """
    least, rows = np.full(len(values), np.inf), np.arange(len(values))
    low, high = np.zeros(len(values)), count * values.max(1)
    for step in range(BISECTIONS):
        price = (low + high)[rows] / 2 * (step > 0)
        net = values[rows] - price[:, None] * share[rows]
        top = np.argpartition(-net, count - 1, 1)[:, :count]
        net = np.take_along_axis(net, top, 1).clip(0)
        least[rows] = np.minimum(least[rows], price + net.sum(1))
        over = (share[rows[:, None], top] * (net > 0)).sum(1) > 1
        low[rows[over]], high[rows[~over]] = price[over], price[~over]
        rows = rows[(least[rows] > known[rows]) & (high[rows] > 0)]
        if not len(rows):
            break
    return least
