"""The tasks that a server weighs in one best response, where all would take too long."""

import numpy as np

from ttosc_jax.planning.placement.best_response.prices import Prices
from ttosc_jax.support.thresholds import VISIT_ENTRIES


def reachable(
    prices: Prices, server: int, needed: np.ndarray, room: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """All within reach; if those are many, of the `needed` services [J] and of promising ones.

    `room` [J] is the share of the server that each would take, infinite if it may not be there.
    The promise is judged on a new sample each time, so no service is shut out.
    """
    entries = prices.entries
    origins = np.flatnonzero(entries.linked[server])
    reach = entries.at_origin[origins].sum()
    if reach <= VISIT_ENTRIES:
        return np.sort(entries.with_origins(origins))
    promise = _rough_savings(prices, server, origins, rng) / (
        room + 1 / max(prices.hosted[server], 1)
    )
    promise += rng.random(len(room)) * promise.max() * 1e-3 * np.isfinite(room)
    order = np.argsort(-np.where(needed, np.inf, promise))
    costs = (entries.of_service * ~needed)[order].cumsum() * (reach / len(entries))
    listed = order[: max(np.searchsorted(costs, VISIT_ENTRIES), needed.sum() + 4)]
    entry = entries.with_services(np.sort(listed))
    return entry[entries.linked[server][entries.origin[entry]]]


def _rough_savings(
    prices: Prices, server: int, origins: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """[J] from the server's local tasks and those of a few other origins."""
    entries, count = prices.entries, max(prices.hosted[server], 1)
    others = rng.permutation(origins[origins != server])
    upto = entries.at_origin[others].cumsum()
    drawn = others[: np.searchsorted(upto, VISIT_ENTRIES) + 1]
    scale = upto[-1] / max(upto[len(drawn) - 1], 1) if len(drawn) else 0
    entry = entries.with_origins(np.append(drawn, server))
    link_s, toll_s = entries.ways(entry, server)
    price_s = np.minimum(prices.offer_s[0, entry] + prices.shift_s[entry], entries.cloud_s[entry])
    saving_s = np.maximum(price_s - toll_s - count * link_s, 0)
    tasks, service = entries.weight[entry] * entries.tasks[entry], entries.service[entry]
    slots = np.maximum(entries.column_weight.reshape(entries.services, -1).sum(1), 1e-30)
    speed = entries.system.speed_at(server, np.arange(entries.services)) / count
    load, saved_s = np.zeros((2, entries.services))
    is_local = entries.origin[entry] == server
    for part in (tasks * is_local, tasks * scale * ~is_local * (saving_s > 0)):
        offered = np.bincount(service, part, entries.services)
        each_s = np.bincount(service, part * saving_s, entries.services) / offered.clip(1e-30)
        more = np.maximum(entries.curves.load_at(each_s, speed, load + offered / slots), load)
        load, saved_s = more, saved_s + each_s * (more - load)
    return np.maximum(saved_s - entries.curves.busy_s(load, speed), 0) * slots
