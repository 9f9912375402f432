"""The held-out frames of a world, and policies played on them."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ttosc_jax.errors import InputError
from ttosc_jax.model.delay import slot_delay_s
from ttosc_jax.model.network import Network
from ttosc_jax.policies.interface import Policy, View
from ttosc_jax.solvers.bound import lower_bound, most_services
from ttosc_jax.solvers.pooled_bound import pooled_lower_bound
from ttosc_jax.solvers.scheduler import Schedule, route
from ttosc_jax.world import World

# Routing entries scored at once.
BATCH_ELEMENTS = 2**24
# If a step of the bound would work on more entries than this, the pooled bound takes its place.
BOUND_ELEMENTS = 2**27


class Played(NamedTuple):
    deployments: np.ndarray  # [episodes, scored frames, M, J]
    delay_s: np.ndarray  # [episodes]
    max_gap_s: float | None  # None under a router without a certificate
    routing_excess: float | None  # of such a router's delay over the scheduler's
    capped_slots: int
    decision_s: float | None


class HeldOut:
    """`demand` is [episodes, frames, K, M, J]. An episode's first frame is only observed."""

    def __init__(self, world: World) -> None:
        demand = world.held_out()
        self.world, self.demand = world, demand[demand[:, 1:].any((1, 2, 3, 4))]
        if not len(self.demand):
            raise InputError("The held-out demand has no tasks. Raise users or eval_episodes.")

    def play(self, name: str, policy: Policy) -> Played:
        network, demand = self.world.network, self.demand
        key = jax.random.key(self.world.config.scenario.scenario_seed)
        deployment = np.zeros((len(demand), network.num_cells, network.num_services), bool)
        deployments, seconds, scores = [], [], []
        for frame in range(1, demand.shape[1]):
            shown = demand[:, frame if policy.clairvoyant else frame - 1]
            view = View(shown, deployment, jax.random.fold_in(key, frame))
            start = time.perf_counter()
            deployment = np.asarray(policy.decide(view))
            seconds.append(time.perf_counter() - start)
            self._check_storage(name, deployment, frame)
            deployments.append(deployment)
            scores.append(self._score(policy, deployment, frame))
        delay_s, optimal_s, gap_s, capped = np.stack(scores, 2)
        delay_s, optimal_s = self._by_episode(delay_s), self._by_episode(optimal_s)
        comparable = policy.router and optimal_s.any()
        return Played(
            deployments=np.stack(deployments, 1),
            delay_s=delay_s,
            max_gap_s=None if policy.router else float(gap_s.max()),
            routing_excess=float(delay_s.sum() / optimal_s.sum() - 1) if comparable else None,
            capped_slots=0 if policy.router else int(capped.sum()),
            # The first decision includes compiling.
            decision_s=float(np.median(seconds[1:])) / len(demand) if seconds[1:] else None,
        )

    @property
    def batch_size(self) -> int:
        """The episodes that are routed at once."""
        entries = self.demand[0, 0].size * self.world.network.num_cells
        return min(len(self.demand), max(1, BATCH_ELEMENTS // entries))

    def routed(self, deployment: np.ndarray, frame: int) -> Iterator[tuple[Any, Any, Schedule]]:
        """Batches of the episodes' deployments, their demand in `frame`, and its best routing."""
        solver, size = dataclasses.astuple(self.world.config.solver), self.batch_size
        for start in range(0, len(deployment), size):
            held, demand = (
                deployment[start : start + size],
                self.demand[start : start + size, frame],
            )
            yield held, demand, route(self.world.network, held[:, None], demand, *solver)

    def bound_s(self) -> np.ndarray:
        """[episodes] what no policy can beat."""
        network, frames = self.world.network, self.demand[:, 1:]
        steps = self.world.config.evaluation.bound_steps
        if frames[0, 0].size * network.num_cells * most_services(network) > BOUND_ELEMENTS:
            bounds: Any = [[pooled_lower_bound(network, f, steps) for f in each] for each in frames]
        else:
            bounds = lower_bound(network, frames, steps=steps)
        return self._by_episode(np.asarray(bounds)[..., None])

    def _by_episode(self, delay_s: np.ndarray) -> np.ndarray:
        busy = self.demand[:, 1:].any((3, 4))
        return (delay_s * busy).sum((1, 2), dtype=float) / busy.sum((1, 2))

    def _score(self, policy: Policy, deployment: np.ndarray, frame: int) -> np.ndarray:
        """[4, episodes, K] each slot's delay; then the scheduler's delay, gap and cap reached."""
        network, parts = self.world.network, []
        for held, demand, best in self.routed(deployment, frame):
            own = _routed_s(policy.router, network, held, demand) if policy.router else best.delay
            parts.append(np.stack([own, best.delay, best.gap, ~np.asarray(best.converged)]))
        return np.concatenate(parts, 1)

    def _check_storage(self, name: str, deployment: np.ndarray, frame: int) -> None:
        network = self.world.network
        for episode, server in np.argwhere(~network.fits(deployment))[:1]:
            raise InputError(
                f"Policy {name!r} puts {deployment[episode, server] @ network.service_gb:.7g} GB "
                f"on server {self.world.cells[server]!r}, which holds "
                f"{network.storage_gb[server]:.7g} GB (episode {episode}, frame {frame})."
            )


@jax.jit
def _routed_s(router: Any, network: Network, deployments: Array, frames: Array) -> Array:
    def slot(deployment: Array, demand: Array) -> Array:
        return slot_delay_s(network, deployment, demand, router(network, deployment, demand))

    return jax.vmap(jax.vmap(slot, (None, 0)))(deployments, frames)
