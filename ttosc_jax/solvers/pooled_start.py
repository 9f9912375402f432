"""A first plan for a large network, where the search would need a round for every replica.

Servers reply to each other in turn, on a cheap model: a server's neighbours pool their tasks and
their shares of CPU for each service. The search then refines the plan on the exact objective.
"""

import numpy as np

from ttosc_jax.model.network import Network
from ttosc_jax.solvers.storage import Storage

SWEEPS, MOST_SLOTS = 6, 16
COUNTS = (1, 2, 3, 4, 5, 6, 8, 11, 16, 24)


def pooled_start(network: Network, storage: Storage, slots: np.ndarray) -> np.ndarray:
    """[S, M, J] demand -> a deployment [M, J] that fits."""
    slots = slots[np.unique(np.linspace(0, len(slots) - 1, MOST_SLOTS).astype(int))]
    cells, counts = network.num_cells, np.array(COUNTS)[:, None]
    sizes, capacity = np.asarray(storage.sizes), np.asarray(storage.capacity)
    links = np.where(np.eye(cells, dtype=bool), np.inf, network.link_mbps)
    deployment = np.zeros((cells, network.num_services), bool)
    ghz = np.zeros(deployment.shape)

    for server in np.tile(np.arange(cells), SWEEPS):
        near = links[:, server] > network.cloud_mbps
        tasks, ghz[server] = slots[:, near].sum(1)[:, None], 0  # [S, 1, J]
        others, own = ghz[near].sum(0), network.cpu_ghz[server] / counts
        upload_s = network.task_mbit * (1 / network.cloud_mbps[near]).mean()
        cloud_s = upload_s + network.task_gcycles / network.cloud_ghz
        before = _cost(tasks, network.task_gcycles, others, cloud_s)[0]
        after, served = _cost(tasks, network.task_gcycles, others + own, cloud_s)
        # A server with more services gives each a thinner link than the other replicas have.
        hosted = deployment[near].sum(1)
        thinner = counts - hosted @ ghz[near] / np.maximum(others, 1e-12)
        link_s = network.task_mbit * (1 / links[near, server]).mean()
        gains = (before - after - served * own / (others + own) * thinner * link_s).mean(0)

        options = [_pick(g, sizes, capacity[server], k) for g, k in zip(gains, COUNTS, strict=True)]
        deployment[server] = max(options, key=lambda option: option[0])[1]
        ghz[server] = (
            deployment[server] * network.cpu_ghz[server] / max(deployment[server].sum(), 1)
        )
    return deployment


def _cost(
    tasks: np.ndarray, gcycles: np.ndarray, ghz: np.ndarray, cloud_s: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Task-seconds with this much CPU, and the tasks that stay out of the cloud."""
    served = np.minimum(tasks, cloud_s * ghz / (2 * gcycles))
    return gcycles * served**2 / np.maximum(ghz, 1e-12) + cloud_s * (tasks - served), served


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
