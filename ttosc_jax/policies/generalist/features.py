"""What the generalist sees of each pair of cell and service: ratios, and no name or number.

A deployment here is soft: [M, J] the chance that a server holds a service. Arrays with three axes
are [origin, server, service].
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.arrays import joined
from ttosc_jax.core.axes import computed_once, larger, smaller
from ttosc_jax.core.network import Network
from ttosc_jax.core.system import System, transfer_s, with_toll
from ttosc_jax.policies.forecast.model import Forecast

TINY = 1e-20
# No chance is nearer to 0 or 1, so that a replica can be divided out of a product.
DOUBT = 1e-3


class Ways(NamedTuple):
    """A network as tables."""

    link_s: Array  # [M, M, J] on a whole link
    toll_s: Array | None  # [M, M, J]
    cloud_s: Array  # [M, J]
    work_s: Array  # [M, J] on a whole server
    size: Array  # [M, J] the share of the server's storage
    near: Array  # [M, M] from 0 to 1, how well the row's cell reaches the column's server
    fixed: Array  # [M, J, F] features that no demand changes

    @classmethod
    def of(cls, network: Network) -> "Ways":
        system, cells = System(network), network.num_cells
        link_s = transfer_s(system.s_per_mbit[..., None], network.task_mbit[None, None])
        toll_s, cloud_s, work_s = system.toll_s, system.cloud_s, 1 / system.speed
        size = smaller(network.service_gb[None] / larger(network.room_gb, TINY)[:, None], 2)
        # With four services on a server, as a share of the cloud's delay.
        slowness = with_toll(4 * link_s, toll_s) / cloud_s[:, None]
        fits = (size <= 1) * 1.0
        reach = (1 - np.eye(cells, dtype=np.float32))[..., None] / (1 + 4 * slowness)
        inbound, outbound = reach.sum(0), (reach * fits[None]).sum(1)
        power = network.cpu_ghz[:, None] * fits
        parts = (
            jnp.log(size + 0.01),
            jnp.log(0.1 + inbound),
            jnp.log(0.1 + outbound),
            4 * reach.max(0),
            jnp.log(work_s / cloud_s),
            2 * jnp.log(0.05 + power / larger(power.max(0, keepdims=True), TINY)),
            *_turns(network, fits),
        )
        fixed = _squashed(jnp.stack(parts, -1))
        return cls(link_s, toll_s, cloud_s, work_s, size, reach.mean(2), fixed)


def _turns(network: Network, fits: Array) -> tuple[Array, ...]:
    """[M, J] an order in which servers that are otherwise alike can take up each service.

    Cells and services get their places from their own numbers, so listing them otherwise changes
    nothing. Maxima are used since, unlike sums, they are exact in any order.
    """
    links = jnp.where(np.eye(network.num_cells, dtype=bool), 0, smaller(network.link_mbps, 1e9))
    marks = jnp.log1p(links.max(0)) + jnp.log1p(links.max(1)) / 3 + jnp.log(network.cpu_ghz)
    usable = fits.max(1)
    count = larger(usable.sum(), 1)
    place = (usable[None] * (marks[None] < marks[:, None])).sum(1) / count
    sizes = (network.service_gb, network.task_mbit, network.task_gcycles)
    phase = jnp.asarray(
        sum(jnp.log(x + 1e-9) * n for x, n in zip(sizes, (2.3, 3.1, 1.7), strict=True))
    )
    angle = 2 * np.pi * (place[:, None] + phase[None])
    apart = count * (1 - jnp.cos(angle))
    return 2 * jnp.cos(angle), 4 * jnp.exp(-apart), 4 * jnp.exp(-apart * count / 10)


def of_demand(ways: Ways, forecast: Forecast) -> Array:
    """[M, J, F]."""
    shares, tasks = forecast.shares, _tasks(forecast)
    in_cloud_s = shares * ways.cloud_s
    servers = larger((ways.size <= 1).any(1).sum(), 1)
    each = in_cloud_s * servers / in_cloud_s.sum()
    parts = (
        jnp.log(0.003 + each) + 3,
        jnp.log(0.003 + each.sum(0, keepdims=True)) + 2,
        jnp.log(0.003 + each.sum(1, keepdims=True)),
        jnp.log(0.01 + shares / shares.sum(0, keepdims=True)) + 2,
        jnp.log(TINY + tasks * ways.work_s / ways.cloud_s) + 4,
        jnp.log(TINY + tasks.sum(0, keepdims=True) * ways.work_s / ways.cloud_s) + 2,
        jnp.log(TINY + (tasks * ways.work_s / ways.cloud_s).sum() / servers)[None, None] + 1,
        2 * jnp.sqrt(forecast.spread)[None],
    )
    return _squashed(joined(tuple(x[..., None] for x in parts), shares.shape))


def of_deployment(ways: Ways, forecast: Forecast, held: Array) -> Array:
    """[M, J, F] rough marginal gains of each replica, among the others as `held`.

    Nothing is solved: each origin spreads its tasks by the replicas' speed and nearness.
    """
    held, tasks, cloud_s = held.clip(DOUBT, 1 - DOUBT), _tasks(forecast), ways.cloud_s
    held *= ways.size <= 1
    sharing = held.sum(1, keepdims=True) + 1 - held
    speed, load = 1 / (ways.work_s * sharing), tasks.sum(0, keepdims=True)
    way_s = computed_once(with_toll(ways.link_s * sharing[None], ways.toll_s))
    way_s, far_s = smaller(way_s, cloud_s[:, None]), cloud_s[:, None]
    chance = jnp.where(way_s < far_s, held[None], 0)
    missed = jnp.exp(jnp.where(way_s < far_s, jnp.log(1 - held)[None], 0).sum(1))

    # Who sends how much where, and what one more task would then cost at each replica.
    power = held * speed
    level = (2 * load / larger(power.sum(0, keepdims=True), TINY) / cloud_s).clip(0.03, 1)
    pull = computed_once(chance * speed[None] / (level[:, None] + way_s / far_s) ** 2)
    pulls = pull.sum(1) + TINY
    sent = tasks * (1 - missed) / pulls
    worst_s = (tasks * cloud_s).sum(0, keepdims=True) / load
    asked = (pull * sent[:, None]).sum(0) / larger(held, DOUBT)
    price_s = smaller(2 * asked / speed, worst_s)
    served = price_s * speed / 2
    travel_s = (pull * sent[:, None] * way_s).sum(0) / larger(held * asked, TINY)

    # The same without each replica.
    offered = (pull * (way_s + price_s[None])).sum(1)
    others = ways.near.T @ power / larger(ways.near.max(0)[:, None], 1e-3)
    unmet = smaller(missed / (1 - held), 1)
    slope_s = (1 - unmet) / larger(others, 1e-6 * speed)
    rest = larger(pulls[:, None] - pull, 1e-6 * pulls[:, None])
    then_s = larger(offered[:, None] - pull * (way_s + price_s[None]), 0) / rest
    then_s = smaller(then_s + (2 * held * served * slope_s)[None], far_s)
    then_s += (far_s - then_s) * smaller(missed[:, None] / (1 - chance), 1)
    saving_s = computed_once(larger(then_s - way_s, 0))
    saved_s = (tasks[:, None] * saving_s).sum(0)
    willing = jnp.where(saving_s > 0, tasks[:, None], 0).sum(0)
    at_home_s = tasks * jnp.diagonal(saving_s, axis1=0, axis2=1).T

    def gain_s(saved_s: Array, tasks: Array, bend: Array) -> Array:
        part = smaller(saved_s / larger(2 * tasks * tasks * bend, TINY), 1)
        return part * (saved_s - part * tasks * tasks * bend)

    # As shares of a server's part of the delay.
    weight = forecast.shares.sum(0, keepdims=True) / load
    spent_s = served * (price_s / 2 + travel_s)
    left = larger(load - (held * served).sum(0, keepdims=True), 0)
    delay_s = ((held * spent_s).sum(0, keepdims=True) + left * worst_s) * weight
    weight *= larger((ways.size <= 1).any(1).sum(), 1) / larger(delay_s.sum(), TINY)
    burden = held * spent_s * weight
    dilution = (burden.sum(1, keepdims=True) - burden) / larger(sharing - 0.5, 1)
    gains = [
        weight * gain_s(saved_s, willing, 1 / speed),
        weight * gain_s(saved_s, willing, 1 / speed + slope_s * (price_s < worst_s)),
        weight * gain_s(at_home_s, tasks, 1 / speed),
    ]
    used = held * ways.size
    parts = (
        *(jnp.log(0.01 + x) + 2 for x in (*gains, dilution, burden, left * worst_s * weight)),
        *(2 * jnp.log((0.01 + x) / (0.01 + dilution)) for x in gains[:2]),
        jnp.log(0.02 + gains[1] / (ways.size + 0.01)),
        jnp.log(0.01 + price_s / worst_s) + 1,
        jnp.log(sharing) - 1,
        4 * unmet - 2,
        4 * (used.sum(1, keepdims=True) - used + ways.size - 1),
    )
    return _squashed(joined(tuple(x[..., None] for x in parts), held.shape))


def _tasks(forecast: Forecast) -> Array:
    """[M, J] in a slot, as a task of that service finds it."""
    load = jnp.exp(forecast.log_load + smaller(forecast.spread, 2) / 2)
    return forecast.shares / forecast.shares.sum(0, keepdims=True) * load[None]


def _squashed(x: Array) -> Array:
    """So that what lies far beyond the networks of training looks like their ends."""
    return 3 * jnp.tanh(x / 5)
