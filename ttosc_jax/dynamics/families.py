"""Synthetic demand of many kinds, for training weights that suit any network.

Each stream draws its own kind. Streams are padded to one size, and a kind uses only some of the
cells, services and slots.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

SLOTS, CELLS, SERVICES = 8, 7, 28
# Each parameter's lowest and highest value, and the chance that it is 0 instead.
LOG_UNIFORM = {
    "lifetime": (3, 300, 0),  # frames, on average
    "tasks": (0.7, 3000, 0),  # in a slot
    "cell_spread": (0.2, 2, 0.1),  # the deviations of logarithms
    "service_spread": (0.6, 3, 0),
    "taste_spread": (0.2, 2, 0.2),
    "common_drift": (0.1, 2, 0.15),
    "own_drift": (0.1, 1.5, 0.2),
    "cell_drift": (0.05, 1, 0.4),
    "forgetting": (0.01, 0.8, 0),  # the share of the drift's variance that is new in a frame
    "cycle": (0.2, 2, 0.5),
    "period": (6, 150, 0),  # frames
    "slot_spread": (0.1, 2, 0.5),
    "clumps": (0.2, 2, 0.5),  # requests come in sessions
    "bursts": (0.01, 0.3, 0.6),  # the chance in a slot
    "turnover": (0.003, 0.3, 0.5),  # the chance that a service is replaced in a frame
    "jumps": (0.02, 0.25, 0.6),  # the chance in a frame that all that drifts is drawn anew
}


class Family(NamedTuple):
    kind: dict[str, Array]
    used: Array  # [K, M, J]
    # [1 + M, 1 + J] normal: the first row is for services, the first column for cells
    lasting: Array
    drift: Array
    frame: Array


def drawn_kind(key: Array, ranges: dict[str, tuple[float, float, float]]) -> dict[str, Array]:
    draws = jax.random.uniform(key, (len(ranges), 2))
    return {
        name: (other >= off) * low * (high / low) ** draw
        for (name, (low, high, off)), (draw, other) in zip(ranges.items(), draws, strict=True)
    }


def start(key: Array, shape: tuple[int, int, int] = (SLOTS, CELLS, SERVICES)) -> Family:
    for_kind, for_sizes, for_scores = jax.random.split(key, 3)
    full = jnp.array(shape)
    sizes = jnp.minimum(full, 1 + 1.5 * full * jax.random.uniform(for_sizes, (3,)))
    used = (jnp.indices(shape) < sizes[:, None, None, None]).all(0)
    lasting, drift = jax.random.normal(for_scores, (2, 1 + shape[1], 1 + shape[2]))
    return Family(drawn_kind(for_kind, LOG_UNIFORM), used, lasting, drift, jnp.int32(0))


def next_frame(state: Family, key: Array) -> tuple[Family, Array]:
    kind, keys = state.kind, jax.random.split(key, 6)
    slots, _, services = state.used.shape
    noise, fresh = jax.random.normal(keys[0], (2, *state.drift.shape))
    chances = jax.random.uniform(keys[1], (2 + services,))
    replaced = (chances[1:] < kind["turnover"]).at[0].set(False)[None]
    lasting = jnp.where(replaced, fresh, state.lasting)
    new = jnp.where(chances[0] < kind["jumps"], 1, kind["forgetting"])
    drift = jnp.sqrt(1 - new) * state.drift + jnp.sqrt(new) * noise

    def scores(part: Any, spread: str, moving: str) -> Array:
        return kind[spread] * lasting[part] + kind[moving] * drift[part]

    tastes = scores(jnp.s_[:1, 1:], "service_spread", "common_drift") + scores(
        jnp.s_[1:, 1:], "taste_spread", "own_drift"
    )
    # Each cell has its own phase in the daily cycle.
    time = (state.frame + jnp.arange(slots)[:, None] / slots) / kind["period"]
    cycle = kind["cycle"] * jnp.sin(
        2 * jnp.pi * time + state.lasting[0, 0] * 9 + lasting[1:, 0] / 2
    )
    cells = jnp.exp(scores(jnp.s_[1:, 0], "cell_spread", "cell_drift")) * state.used[0, :, 0]
    volume = (
        jnp.exp(cycle + kind["slot_spread"] * jax.random.normal(keys[2], (slots, 1)))
        * cells
        / cells.sum()
    )
    rates = kind["tasks"] * volume[..., None] * jax.nn.softmax(tastes, where=state.used[0, :1])

    clumps, unit = kind["clumps"], jax.random.normal(keys[3], (2, *state.used.shape))
    rates *= jnp.exp(clumps * unit[0] - clumps**2 / 2)
    # A burst is one service, up to a hundred times a usual slot, mostly from one cell.
    chance, size = jax.random.uniform(keys[4], (2, slots, 1, 1))
    odds = tastes.mean(0) / 2 + 2 * jax.random.normal(keys[5], (slots, 1, services)) + unit[0]
    burst = jax.nn.softmax(4 * odds, (1, 2), where=state.used[:1]) * kind["tasks"] * 100**size
    counts = _poisson(rates + (chance < kind["bursts"]) * burst, unit[1]) * state.used
    return Family(kind, state.used, lasting, drift, state.frame + 1), counts


def _poisson(rates: Array, normal: Array) -> Array:
    """By inversion, and for large rates by Cornish and Fisher: much faster than JAX's own."""
    chance, draw = jnp.exp(-rates), jax.scipy.special.ndtr(normal)
    below, count = chance, jnp.zeros_like(rates)
    for more in range(1, 13):
        count += draw > below
        chance *= rates / more
        below += chance
    large = jnp.round(rates + jnp.sqrt(rates) * normal + (normal**2 - 1) / 6).clip(0)
    return jnp.where(rates < 3, count, large)
