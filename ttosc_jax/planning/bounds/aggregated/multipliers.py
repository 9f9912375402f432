"""Lagrange multipliers (prices) for the aggregated bound. Any are valid, so none need be exact.

At given prices, a thousand similar servers all want the same services, and a subgradient says
little. So here servers choose at random, preferring what earns more, and each price moves until its
tasks are run once. The randomness is cooled step by step.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.core.axes import computed_once, total
from ttosc_jax.core.objective import per_task
from ttosc_jax.core.speed import rate_of
from ttosc_jax.planning.bounds.aggregated.subproblem import (
    Prices,
    Subproblem,
    earnings,
    offered,
    payments,
)
from ttosc_jax.support.budget import out_of_time

COUNTS_TRIED = 10
# As shares of a server's earnings.
FIRST_TEMPERATURE, LAST_TEMPERATURE = 0.3, 0.005
COOLING = 0.88  # in a step, at the fastest
MOMENTUM = 0.7
# With fewer steps than this, the prices may end worse than they began.
SETTLED_STEPS = 30
TINY = 1e-30
FEWER_STEPS = "the rest of the bound's steps"


class _ServerPrices(NamedTuple):
    """What a server asks, if it holds each number of services."""

    place: Array  # [counts, 1] for one of its places
    storage: Array  # [counts, 1] for all of its storage
    earned: Array  # lately, which sets its scale


class _State(NamedTuple):
    prices: Prices
    pace: Array  # [components, J] the last move of a service's shared prices
    extra_pace: Array
    server_prices: _ServerPrices  # [M, ...]


def good_prices(subproblem: Subproblem, components: int, most: int, steps: int) -> list[Prices]:
    """One or two to try, for servers that hold at most `most` services."""
    counts = np.unique(np.geomspace(1, most, COUNTS_TRIED).round()).astype(np.float32)
    state = start = _start(subproblem, counts, components)
    first = LAST_TEMPERATURE / max(COOLING**steps, LAST_TEMPERATURE / FIRST_TEMPERATURE)
    for step in range(steps):
        if out_of_time(what=FEWER_STEPS):
            return [start.prices, *[state.prices] * (step > 0)]
        temperature = np.float32(first * (LAST_TEMPERATURE / first) ** ((step + 1) / steps))
        state = jax.block_until_ready(_step(subproblem, counts, state, temperature))
    return [state.prices, *[start.prices] * (steps < SETTLED_STEPS)]


@functools.partial(jax.jit, static_argnames="components")
def _start(subproblem: Subproblem, counts: Array, components: int) -> _State:
    """The best prices if each component could divide its CPUs among the services at will."""
    system, none = subproblem.system, 0 * subproblem.share
    summed = functools.partial(
        jax.ops.segment_sum, segment_ids=subproblem.component, num_segments=components
    )
    tasks = summed(subproblem.local)
    servers = jnp.bincount(subproblem.component, length=components)[:, None, None]
    speed = jax.tree.map(lambda x: summed(x)[:, None] / servers, system.speed)
    highest_s = jax.ops.segment_max(system.cloud_s, subproblem.component, components)[:, None]

    def prices(share: Array) -> Array:
        asked_s = system.model.marginal_s(tasks / (share * servers), speed)
        return jnp.clip(asked_s, 1e-4 * highest_s, highest_s)

    def divide(_: Array, share: Array) -> Array:
        surplus = system.model.surplus_s(prices(share), speed, tasks / (share * servers))
        share *= (total(subproblem.weights[None, :, None] * surplus, 1)[:, None].clip(TINY)) ** 0.3
        return (share / share.sum(-1, keepdims=True)).clip(1e-12)

    shared_s = prices(
        lax.fori_loop(0, 60, divide, jnp.full_like(rate_of(speed), 1 / none.shape[1]))
    )
    free = jnp.zeros((len(none), len(counts), 1))
    server_prices = _ServerPrices(free, free, earnings(subproblem, shared_s, counts[0]).max(1))
    return _State(Prices(shared_s, none), 0 * shared_s[:, 0], none, server_prices)


def _choice(
    values: Array, share: Array, hosted: Array, server_prices: _ServerPrices, spread: Array
) -> tuple[Array, _ServerPrices]:
    """[counts, J] the chance that a server holds each service among so many; and its prices."""
    each = spread / hosted

    def odds(place: Array, storage: Array) -> Array:
        return jnp.where(values > 0, (values - place - storage * share) / each, -jnp.inf)

    def settle(_: Array, asked: tuple[Array, Array]) -> tuple[Array, Array]:
        chance = jax.nn.sigmoid(odds(*asked))
        places, used = (x.sum(-1, keepdims=True) + TINY for x in (chance, chance * share))
        # Storage gets dearer for large services, without changing the price of an average one.
        more = jnp.maximum(
            spread * jnp.log(used * jnp.minimum(hosted / places, 1)).clip(-3, 3), -asked[1]
        )
        place = asked[0] + each * jnp.log(places / hosted).clip(-20) - more * used / places
        return jnp.maximum(place, 0), asked[1] + more

    place, storage = lax.fori_loop(0, 3, settle, server_prices[:2])
    chance = jax.nn.sigmoid(last := odds(place, storage))
    # log(1 + e^x) at a fraction of its cost, and close enough to weigh the counts.
    doubt = jnp.minimum(chance, 1 - chance)
    surplus = last.clip(0) + doubt * (1 + 0.77 * doubt)
    whole = hosted * place + storage + each * surplus.sum(-1, keepdims=True)
    chance *= jnp.minimum(hosted / (chance.sum(-1, keepdims=True) + TINY), 1) * jax.nn.softmax(
        whole / spread, 0
    )
    chance = computed_once(chance + 1e-12 * (values > 0) * (hosted == 1))
    return chance, _ServerPrices(place, storage, (chance * values).sum())


@jax.jit
def _step(subproblem: Subproblem, counts: Array, state: _State, temperature: Array) -> _State:
    (shared_s, extra_s), cloud_s, hosted = state.prices, subproblem.system.cloud_s, counts[:, None]
    extras = payments(subproblem, state.prices)[1]
    least = 1e-3 * state.server_prices.earned.mean() + TINY

    def server(served: Array, row: tuple[Array, _ServerPrices]) -> tuple[Array, Any]:
        values, load = offered(subproblem, shared_s, counts, row[0])
        share = computed_once(subproblem.share[row[0]])[None]
        spread = temperature * (row[1].earned + least)
        values = computed_once(jnp.where(share > 1, 0, values + extras[row[0]][None]))
        chance, server_prices = _choice(values, share, hosted, row[1], spread)
        # How fast the chance grows with the earnings, and with the logarithm of the price.
        growth = chance * hosted / spread
        sums = (total(chance), total(growth), total(2 * values * growth))
        served = served.at[subproblem.component[row[0]]].add(total(chance[None] * load, 1))
        return served, (server_prices, *sums)

    def by_component(x: Array) -> Array:
        return jax.ops.segment_sum(x, subproblem.component, len(shared_s))

    each = (jnp.arange(len(extras)), state.server_prices)
    served, (server_prices, held, growth, steepness) = lax.scan(server, 0 * shared_s, each)
    covered = subproblem.linked.T @ held
    left_s = cloud_s[:, None] * (1 + 1e-6) - shared_s[subproblem.component]
    # Where a task pays all that it can, a higher shared price only takes the place of its extra.
    paying = jnp.where(extra_s[:, None] < left_s, 1, covered.clip(max=1)[:, None])
    charged = by_component(subproblem.local * (left_s >= 0) * paying)
    excess = jnp.log((served + 1e-9) / (charged + 1e-9)).clip(-8, 8)

    # Which servers take a service answers to all its prices together, and steeply. A slot's load
    # answers to its own price, and gently.
    highest_s = jax.ops.segment_max(cloud_s, subproblem.component, len(shared_s))[:, None]
    weight = subproblem.weights[None, :, None] * shared_s * (served + 1e-3 * charged)
    weight *= (shared_s < highest_s) | (excess > 0)
    common = per_task(total(weight * excess, 1), total(weight, 1))
    steepness = per_task(by_component(steepness), by_component(held)).clip(1 / temperature)
    pace = MOMENTUM * state.pace - common / (1 + steepness)
    by_slot = jnp.minimum(0.5, 5 * temperature) * (common[:, None] - excess).clip(-2, 2)
    shared_s = jnp.clip(shared_s * jnp.exp(pace[:, None] + by_slot), 1e-4 * highest_s, highest_s)

    # An extra rises where its tasks reach less than one replica.
    asked = total(subproblem.weights[None, :, None] * subproblem.reach[:, -1], 1)
    step = jnp.log(covered + 1e-9).clip(-4, 4) * per_task(
        covered, subproblem.linked.T @ (asked * growth)
    )
    most_s = (cloud_s - shared_s.min(1)[subproblem.component]).clip(0)
    moved = jnp.clip(extra_s + MOMENTUM * state.extra_pace - 0.3 * step, 0, most_s)
    return _State(Prices(shared_s, moved), pace, moved - extra_s, server_prices)
