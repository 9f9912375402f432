"""The Lagrangian bound, relaxed further for networks on which that one would take hours.

The origins of a connected part of the network share a price, and a server tells only its own cell
from the rest, which it reaches over its fastest link. docs/policies.md shows why it stays valid.
This file evaluates the bound, and `prices` looks for prices that make it high.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components

from ttosc_jax.model.objective import slot_weights
from ttosc_jax.model.system import System
from ttosc_jax.solvers.bounds.lagrangian import most_services
from ttosc_jax.solvers.bounds.prices import Market, earnings, good_prices, payments

ROUNDING = 1e-4
BISECTIONS = 16


def pooled_lower_bound(system: System, frame: np.ndarray, steps: int) -> float:
    """For one frame [K, M, J]."""
    network, frame = system.network, frame.astype(np.float32)
    links = np.where(np.eye(network.num_cells, dtype=bool), 0, abs(np.asarray(network.link_mbps)))
    parts, part = connected_components(links > 0, connection="weak")
    share = np.minimum(network.service_gb / np.maximum(network.room_gb[:, None], 1e-30), 2)
    with np.errstate(divide="ignore"):
        fastest = 1 / links.max(0)[:, None]
    linked = ((links.T > 0) | np.eye(len(links), dtype=bool)).astype(np.float32)
    market = jax.device_put(
        Market(system, frame, linked @ frame, slot_weights(frame), fastest, share, part, linked)
    )
    most = most_services(network)
    prices = good_prices(market, parts, most, steps)
    each_paid, extras = jax.device_get(_payments(market, prices))

    best = np.zeros(network.num_cells)
    for count in range(1, most + 1):
        values = np.where(
            share > 1, 0, extras + np.asarray(_earnings(market, prices.shared_s, np.float32(count)))
        )
        best = np.maximum(best, _most_earned(values, share, count, best))
    paid = each_paid.sum(dtype=float)
    return max(0.0, float(paid - best.sum() - ROUNDING * (paid + best.sum())))


_payments = jax.jit(payments)


@jax.jit
def _earnings(market: Market, price_s: jax.Array, count: jax.Array) -> jax.Array:
    return earnings(market, price_s, jnp.reshape(count, 1))[0]


def _most_earned(
    values: np.ndarray, share: np.ndarray, count: int, known: np.ndarray
) -> np.ndarray:
    """[M] no `count` services that fit earn more. Any price of storage shows it.

    A server is left alone once it is below what is `known` of it with fewer services.
    """
    least, rows = np.full(len(values), np.inf), np.arange(len(values))
    low, high = np.zeros(len(values)), count * values.max(1)
    for step in range(BISECTIONS):
        price = (low + high)[rows] / 2 * (step > 0)
        net = values[rows] - price[:, None] * share[rows]
        top = np.argpartition(-net, count - 1, 1)[:, :count]
        least[rows] = np.minimum(least[rows], price + np.take_along_axis(net, top, 1).sum(1))
        over = share[rows[:, None], top].sum(1) > 1
        low[rows[over]], high[rows[~over]] = price[over], price[~over]
        # Where even the smallest services do not fit, no price is high enough.
        high[rows[over]] *= 1.5
        rows = rows[(least[rows] > known[rows]) & (high[rows] > 0)]
        if not len(rows):
            break
    return least
