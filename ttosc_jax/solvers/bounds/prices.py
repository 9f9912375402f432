"""Prices for the pooled bound. Any are valid, so nothing here needs to be exact.

At given prices, a thousand similar servers all want the same services, and a subgradient says
little. So here servers choose at random, preferring what earns more, and each price moves until its
tasks are run once. The randomness is cooled step by step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.model.objective import per_task
from ttosc_jax.model.system import System, transfer_s
from ttosc_jax.support.budget import out_of_time

COUNTS_TRIED = 10
# As shares of a server's earnings.
FIRST_TEMPERATURE, LAST_TEMPERATURE = 0.3, 0.005
COOLING = 0.88  # in a step, at the fastest
MOMENTUM = 0.7
# Past a time limit, the rest of the cooling takes this many steps.
FEWEST_STEPS = 10
TINY = 1e-30


class Market(NamedTuple):
    system: System
    own: Any  # [K, M, J] tasks
    reach: Any  # [K, M, J] those of the own cell and of all with a link to it
    weights: Any  # [K]
    s_per_mbit: Any  # [M, 1] of the fastest link
    share: Any  # [M, J] of each server's storage
    part: Any  # [M] of the network
    linked: Any  # [M, M] 1 where the column's cell reaches the row's server


class Prices(NamedTuple):
    shared_s: Array  # [K, parts, J] for running a task
    extra_s: Array  # [M, J] for each task within reach of a replica, whether it runs it or not


class _State(NamedTuple):
    prices: Prices
    pace: Array  # [parts, J] the last move of a service's prices
    extra_pace: Array
    rent: Array  # [counts, M, 1] of one of a server's places
    storage_rent: Array  # [counts, M, 1] of all its storage
    earned: Array  # [M]


def _fill(market: Market, price_s: Array, counts: Array, slot: Array) -> tuple[Array, Array]:
    """Earnings and loads [counts, M, J] in one slot: water-filling with two origins."""
    system, hosted = market.system, counts[:, None, None]
    model, speed, price_s = (
        system.model,
        system.speed[None] / hosted,
        price_s[slot][market.part][None],
    )
    travel_s = transfer_s(market.s_per_mbit[None], hosted * system.network.task_mbit[None, None])
    local = model.load_at(price_s, speed, market.own[slot][None])
    load = jnp.maximum(model.load_at(price_s - travel_s, speed, market.reach[slot][None]), local)
    return price_s * load - model.busy_s(load, speed) - travel_s * (load - local), load


def payments(market: Market, prices: Prices) -> tuple[Array, Array]:
    """What all tasks pay, none more than its cloud delay, and the extras [M, J] within reach."""
    cloud_s = market.system.cloud_s

    def add(slot: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        shared_s = jnp.minimum(prices.shared_s[slot][market.part], cloud_s)
        tasks = market.weights[slot] * market.own[slot]
        return sums[0] + tasks * shared_s, sums[1] + tasks * jnp.minimum(
            prices.extra_s, cloud_s - shared_s
        )

    shared, extra = jax.lax.fori_loop(0, len(market.own), add, (0 * cloud_s, 0 * cloud_s))
    return shared + extra, jnp.matmul(market.linked, extra, precision="highest")


def earnings(market: Market, price_s: Array, counts: Array) -> Array:
    """[counts, M, J] over the frame, without the extras."""

    def add(slot: Array, earned: Array) -> Array:
        return earned + market.weights[slot] * _fill(market, price_s, counts, slot)[0]

    return jax.lax.fori_loop(0, len(price_s), add, jnp.zeros((len(counts), *market.share.shape)))


def good_prices(market: Market, parts: int, most: int, steps: int) -> Prices:
    """For servers that hold at most `most` services."""
    counts = np.unique(np.geomspace(1, most, COUNTS_TRIED).round()).astype(np.float32)
    state = _start(market, counts, parts)
    # Prices that are frozen while far from their best give a worse bound than warm ones.
    coming = np.geomspace(
        max(LAST_TEMPERATURE, FIRST_TEMPERATURE * COOLING**steps), FIRST_TEMPERATURE, steps
    ).tolist()
    while coming:
        state = jax.block_until_ready(_step(market, counts, state, np.float32(coming.pop())))
        if out_of_time(len(coming) > FEWEST_STEPS):
            coming = np.geomspace(
                max(coming[-1] * COOLING**FEWEST_STEPS, coming[0]), coming[-1], FEWEST_STEPS
            ).tolist()
    return state.prices


@functools.partial(jax.jit, static_argnames="parts")
def _start(market: Market, counts: Array, parts: int) -> _State:
    system = market.system
    price_s = jnp.broadcast_to(
        system.cloud_s.max(0)[None, None] / 2, (len(market.own), parts, market.share.shape[1])
    )
    rent = jnp.zeros((len(counts), len(market.share), 1))
    return _State(
        Prices(price_s, 0 * market.share),
        0 * price_s[0],
        0 * market.share,
        rent,
        rent,
        earnings(market, price_s, counts[:1]).max((0, 2)),
    )


@jax.jit
def _step(market: Market, counts: Array, state: _State, temperature: Array) -> _State:
    (price_s, extra_s), pace, extra_pace, rent, storage_rent, earned = state
    hosted, share, cloud_s = counts[:, None, None], market.share[None], market.system.cloud_s
    values = jnp.where(
        share > 1, 0, earnings(market, price_s, counts) + payments(market, state.prices)[1][None]
    )
    spread = temperature * (earned + 1e-3 * earned.mean() + TINY)[None, :, None]
    each = spread / hosted

    def odds(rent: Array, storage_rent: Array) -> Array:
        return jnp.where(values > 0, (values - rent - storage_rent * share) / each, -jnp.inf)

    def settle(_: Array, rents: tuple[Array, Array]) -> tuple[Array, Array]:
        chance = jax.nn.sigmoid(odds(*rents))
        places = chance.sum(-1, keepdims=True) + TINY
        used = (chance * share).sum(-1, keepdims=True) + TINY
        # Storage gets dearer for large services, without changing the rent of an average one.
        more = jnp.maximum(
            spread * jnp.log(used * jnp.minimum(hosted / places, 1)).clip(-3, 3), -rents[1]
        )
        rent = rents[0] + each * jnp.log(places / hosted).clip(-20) - more * used / places
        return jnp.maximum(rent, 0), rents[1] + more

    rent, storage_rent = jax.lax.fori_loop(0, 3, settle, (rent, storage_rent))
    chance = jax.nn.sigmoid(odds(rent, storage_rent))
    chance *= jnp.minimum(hosted / (chance.sum(-1, keepdims=True) + TINY), 1)
    whole = (hosted * rent + storage_rent)[..., 0] + (
        each * jax.nn.softplus(odds(rent, storage_rent))
    ).sum(-1)
    chance = chance * jax.nn.softmax(whole / spread[..., 0], 0)[..., None] + 1e-12 * (
        values > 0
    ) * (hosted == 1)

    covered = market.linked.T @ chance.sum(0)

    def by_part(x: Array) -> Array:
        return jax.ops.segment_sum(x, market.part, len(pace))

    def tasks(slot: Array) -> tuple[Array, Array]:
        left_s = cloud_s * (1 + 1e-6) - price_s[slot][market.part]
        charged = (
            market.own[slot] * (left_s >= 0) * jnp.where(extra_s < left_s, 1, covered.clip(max=1))
        )
        return by_part((chance * _fill(market, price_s, counts, slot)[1]).sum(0)), by_part(charged)

    served, charged = jax.lax.map(tasks, jnp.arange(len(price_s)))
    highest_s = jax.ops.segment_max(cloud_s, market.part, len(pace))[None]
    excess = jnp.log((served + 1e-9) / (charged + 1e-9)).clip(-8, 8) * (served + charged > 0)
    # Which servers take a service answers to all its prices together, and steeply. A slot's load
    # answers to its own price, and gently.
    weight = (
        market.weights[:, None, None]
        * price_s
        * (served + 1e-3 * charged)
        * ((price_s < highest_s) | (excess > 0))
    )
    common = per_task((weight * excess).sum(0), weight.sum(0))
    steepness = per_task(by_part((chance * 2 * values / each).sum(0)), by_part(chance.sum(0)))
    pace = MOMENTUM * pace - common / (1 + steepness.clip(1 / temperature))
    own = -jnp.minimum(0.5, 5 * temperature) * (excess - common[None]).clip(-2, 2)
    price_s = jnp.clip(price_s * jnp.exp(pace[None] + own), 1e-4 * highest_s, highest_s)
    asked = jnp.tensordot(market.weights, market.reach, 1)
    step = (
        -0.3
        * jnp.log(covered + 1e-9).clip(-4, 4)
        * per_task(covered, market.linked.T @ (asked * (chance / each).sum(0)))
    )
    moved = jnp.clip(
        extra_s + MOMENTUM * extra_pace + step, 0, (cloud_s - price_s.min(0)[market.part]).clip(0)
    )
    return _State(
        Prices(price_s, moved),
        pace,
        moved - extra_s,
        rent,
        storage_rent,
        (chance * values).sum((0, 2)),
    )
