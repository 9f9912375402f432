"""Marginal gains for a network on which a routing is too large to be an array."""

import numpy as np

from ttosc_jax.core.objective import task_weights
from ttosc_jax.core.system import System
from ttosc_jax.planning.placement.best_response.entries import Entries
from ttosc_jax.planning.placement.best_response.prices import Prices
from ttosc_jax.planning.placement.best_response.shortlist import reachable
from ttosc_jax.planning.placement.best_response.visit import Visit
from ttosc_jax.planning.placement.gains import Gains


def estimated_gains(system: System, held: np.ndarray, frame: np.ndarray) -> Gains:
    """Of `held` [M, J] on `frame` [K, M, J]. A newcomer off a server's shortlist gains nothing."""
    prices = Prices(Entries(system, frame, task_weights(frame)), congested=True)
    saved_s, rng = np.zeros((3, *held.shape)), np.random.default_rng(0)
    if len(prices.entries):
        prices.reset(held)
        for server, hosted in enumerate(held):
            visit = Visit(prices, server, reachable(prices, server, hosted, 0.0 * hosted, rng))
            saved_s[:, server] = visit.fill(np.maximum(hosted.sum() + np.arange(-1, 2), 1)).saved_s
    fewer, now, more = saved_s
    relief, burden = held * (fewer - now), (held * (now - more)).sum(1, keepdims=True)
    dilution = np.where(held, relief.sum(1, keepdims=True) - relief, burden)
    return Gains._make((np.where(held, now, more), dilution, now))
