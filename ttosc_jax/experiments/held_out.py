"""The held-out frames of a world, and policies played on them."""

import dataclasses
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.dynamics.rates import with_rates
from ttosc_jax.dynamics.whole_tasks import WholeTasks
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
    pulled_gb: float | None  # in a frame, by all servers; None without downloads
    whole_tasks: dict[str, Any] | None


class Routed(NamedTuple):
    serving: Any
    factors: Any
    demand: Any
    best: Schedule


class HeldOut:
    """`demand` is [episodes, frames, K, M, J]. An episode's first frame is only observed."""

    def __init__(self, world: World) -> None:
        demand = world.held_out()
        self.kept = demand[:, 1:].any((1, 2, 3, 4))
        self.world, self.demand = world, demand[self.kept]
        self.first_deployment = np.zeros(demand.shape[-2:], bool)
        self.first_stored: np.ndarray | None = None
        if not len(self.demand):
            raise InputError("The held-out demand has no tasks. Raise users or eval_episodes.")

    def play(self, name: str, policy: Policy) -> Played:
        network, demand = self.world.network, self.demand
        key = jax.random.key(self.world.config.scenario.scenario_seed)
        deployment = np.broadcast_to(self.first_deployment, demand[:, 0, 0].shape)
        deployments, seconds, scores, pulled, stored = [], [], [], [], self.first_stored
        settings = self.world.config.dynamics
        seed = self.world.config.scenario.scenario_seed
        tally = WholeTasks(seed, settings.deadline_s) if settings.whole_tasks else None
        for frame in range(1, demand.shape[1]):
            shown = demand[:, frame if policy.clairvoyant else frame - 1]
            view = View(shown, deployment, jax.random.fold_in(key, frame), stored)
            start = time.perf_counter()
            deployment = np.asarray(policy.decide(view))
            seconds.append(time.perf_counter() - start)
            self._check_storage(name, deployment, frame)
            deployments.append(deployment)
            serving, factors, after = self._serve(deployment, frame, stored)
            scores.append(self._score(policy, serving, factors, frame, tally))
            if stored is not None:
                pulled.append(((after - stored * deployment) @ network.service_gb).sum(1).mean())
                stored = after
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
            pulled_gb=float(np.mean(pulled)) if pulled else None,
            whole_tasks=tally.summary() if tally else None,
        )

    @property
    def batch_size(self) -> int:
        """The episodes that are routed at once."""
        entries = self.demand[0, 0].size * self.world.network.num_cells
        return min(len(self.demand), max(1, BATCH_ELEMENTS // entries))

    def routed(self, serving: np.ndarray, frame: int, factors: Any = None) -> Iterator[Routed]:
        """`frame` in batches of episodes, under `serving` [episodes, K or 1, M, J]."""
        network, solver = self.world.network, dataclasses.astuple(self.world.config.solver)
        for start in range(0, len(serving), self.batch_size):
            part = slice(start, start + self.batch_size)
            held, demand = serving[part], self.demand[part, frame]
            if factors is None:
                yield Routed(held, None, demand, route(network, held, demand, *solver))
            else:
                best = _route_at_rates(network, factors[part], held, demand, solver)
                yield Routed(held, factors[part], demand, best)

    def bound_s(self) -> np.ndarray:
        """[episodes] what no policy can beat."""
        return self._by_episode(self._bounds(self.world.network, self.demand[:, 1:])[..., None])

    def _bounds(self, network: Network, frames: np.ndarray) -> np.ndarray:
        steps = self.world.config.evaluation.bound_steps
        if self.demand[0, 0].size * network.num_cells * most_services(network) <= BOUND_ELEMENTS:
            return np.asarray(lower_bound(network, frames, steps=steps))
        each = frames.reshape(-1, *frames.shape[-3:])
        return np.reshape([pooled_lower_bound(network, f, steps) for f in each], frames.shape[:-3])

    def _serve(self, deployment: np.ndarray, frame: int, stored: Any) -> tuple[Any, Any, Any]:
        """What takes tasks, factors on the rates, and the images after. Here: the paper's model."""
        return deployment[:, None], None, None

    def _by_episode(self, delay_s: np.ndarray) -> np.ndarray:
        busy = self.demand[:, 1:].any((3, 4))
        return (delay_s * busy).sum((1, 2), dtype=float) / busy.sum((1, 2))

    def _score(
        self,
        policy: Policy,
        serving: np.ndarray,
        factors: Any,
        frame: int,
        tally: WholeTasks | None,
    ) -> np.ndarray:
        """[4, episodes, K] each slot's delay; then the scheduler's delay, gap and cap reached."""
        network, parts = self.world.network, []
        for held, own_factors, demand, best in self.routed(serving, frame, factors):
            routing, delay_s = best.routing, best.delay
            if policy.router:
                routing, delay_s = _by_router(policy.router, network, own_factors, held, demand)
            parts.append(np.stack([delay_s, best.delay, best.gap, ~np.asarray(best.converged)]))
            if tally:
                for i, shares in enumerate(np.asarray(routing)):
                    own = with_rates(network, None if factors is None else own_factors[i])
                    tally.add(own, held[i], demand[i], shares)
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
def _by_router(router: Any, network: Network, *batches: Any) -> tuple[Array, Array]:
    def episode(factors: Array | None, serving: Array, frame: Array) -> tuple[Array, Array]:
        def slot(held: Array, demand: Array) -> tuple[Array, Array]:
            routing = router(own, held, demand)
            return routing, slot_delay_s(own, held, demand, routing)

        own = with_rates(network, factors)
        return jax.vmap(slot)(jnp.broadcast_to(serving, frame.shape), frame)

    return jax.vmap(episode)(*batches)


@jax.jit
def _route_at_rates(
    network: Network, factors: Array, held: Array, demand: Array, solver: Any
) -> Schedule:
    return jax.lax.map(
        lambda x: route(with_rates(network, x[0]), *x[1:], *solver), (factors, held, demand)
    )
