"""A first plan for a large network, where the search would need a round for every replica.

Servers reply to each other in turn, on a cheap model: a server's neighbours pool their tasks and
their shares of CPU for each service. The search then refines the plan on the exact objective.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.model.checked import Checked
from ttosc_jax.model.system import System
from ttosc_jax.solvers.placement.storage import Storage

SWEEPS, MOST_SLOTS = 6, 16
COUNTS = (1, 2, 3, 4, 5, 6, 8, 11, 16, 24)


def pooled_start(system: System, storage: Storage, slots: np.ndarray) -> np.ndarray:
    """[S, M, J] demand -> a deployment [M, J] that fits."""
    slots = slots[np.unique(np.linspace(0, len(slots) - 1, MOST_SLOTS).astype(int))]
    network = system.network
    cells, counts = network.num_cells, np.array(COUNTS)[:, None]
    links = np.where(np.eye(cells, dtype=bool), np.inf, network.link_mbps)
    deployment = np.zeros((cells, network.num_services), bool)
    speed = np.zeros(deployment.shape)

    for server in np.tile(np.arange(cells), SWEEPS):
        near = links[:, server] > network.cloud_mbps
        tasks, speed[server], deployment[server] = slots[:, near].sum(1)[:, None], 0, False
        others, own = speed[near].sum(0), system.speed[server] / counts
        pool = (tasks, system.cloud_s[near].mean(0), deployment[near].sum(0), others, own)
        saved, served = map(np.asarray, _joining(system.checked, *pool))
        # A server with more services gives each a thinner link than the other replicas have.
        hosted = deployment[near].sum(1)
        thinner = counts - hosted @ speed[near] / np.maximum(others, 1e-12)
        link_s = network.task_mbit * (1 / links[near, server]).mean()
        gains = (saved - served * own / (others + own) * thinner * link_s).mean(0)

        sizes, room = storage.sizes[server], storage.capacity[server]
        options = [_pick(g, sizes, room, k) for g, k in zip(gains, COUNTS, strict=True)]
        deployment[server] = max(options, key=lambda option: option[0])[1]
        speed[server] = deployment[server] * system.speed[server] / max(deployment[server].sum(), 1)
    return deployment


@jax.jit
def _joining(
    checked: Checked, tasks: Array, cloud_s: Array, replicas: Array, others: Array, own: Array
) -> tuple[Array, Array]:
    """The task-seconds that one more replica saves a pool, and the tasks that it then runs."""

    def cost(count: Array, pooled: Array) -> tuple[Array, Array]:
        speed = jnp.where(count > 0, pooled / count, 1)
        load = checked.model.load_at(cloud_s, speed, tasks / jnp.maximum(count, 1))
        return count * (checked.model.busy_s(load, speed) - cloud_s * load), count * load

    after, served = cost(replicas + 1, others + own)
    return cost(replicas, others)[0] - after, served


def _pick(gains: np.ndarray, sizes: np.ndarray, room: int, count: int) -> tuple[float, np.ndarray]:
    """Up to `count` services that fit: by gain, or by gain for the room taken if that is better."""
    options = []
    for priority in (gains, gains / (sizes + room / count + 1)):
        chosen, left, taken = np.zeros(len(gains), bool), int(room), 0
        for service in np.argsort(-priority)[: (gains > 0).sum()]:
            if sizes[service] <= left:
                chosen[service], left, taken = True, left - int(sizes[service]), taken + 1
            if taken == count:
                break
        options.append((float(gains[chosen].sum()), chosen))
    return max(options, key=lambda option: option[0])
