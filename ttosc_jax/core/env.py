"""One episode as pure functions. A step is a frame; `vmap` gives the batch.

Downloads, outages, varying rates and charges come from outside the core. They are None when they
are off, and then add no operation.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.cost import Checked
from ttosc_jax.core.demand import Demand
from ttosc_jax.core.network import Network, unnamed
from ttosc_jax.core.objective import frame_delay_s, mean_over_tasks, per_task
from ttosc_jax.core.observation import Layout
from ttosc_jax.core.p4j import Schedule
from ttosc_jax.core.paper import PAPER
from ttosc_jax.core.shares import EQUAL, Shares, Split
from ttosc_jax.core.solver import AUTO, Solver
from ttosc_jax.core.system import System

# (network, deployment [M, J], demand [K, M, J]) -> routing [K, J, M, M + 1]
Router = Callable[[Network, Array, Array], Array]
# Failures and rates have a random stream of their own, so they change no demand.
LUCK_STREAM = 2**31 - 3


class Luck(NamedTuple):
    key: Array
    running: Array  # [M]
    slot: Array  # of the log, or of the episode


class Conditions(NamedTuple):
    """What a frame brings besides its demand."""

    up: Any = None  # [K, M]
    factors: Any = None  # [M, M + 1] on the rates R^t, the cloud's last: log-normal with mean 1


class State(NamedTuple):
    frame: Array  # frames played so far
    demand: Any  # the state of the demand source
    luck: Any = None
    stored: Any = None  # [M, J] the share of each image on each server
    seen: Any = None  # [K, M, J] the last frame, from which shares are allocated


class Step(NamedTuple):
    """What happened in one frame."""

    observation: Array  # [K, M, J] its demand; agent m sees [:, m] before the next frame
    reward: Array  # R^t: the delay saved against the cloud, less any charges, summed over slots
    delay_s: Array  # the mean over the slots with tasks
    schedule: Schedule  # [K] each slot's routing, delay and gap
    truncated: Any  # the episode is over, though no state is terminal
    serving: Any = None  # [K, M, J] deployed, arrived and up
    conditions: Conditions = Conditions()
    shares: Shares | None = None  # [M, J]


class Variant(NamedTuple):
    """What one environment has of its own, where training goes over many networks."""

    changes: Any = None  # fields of `Env`, by name
    knapsack: Any = None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Solvers:
    """What an environment asks of the rest of the package."""

    # (system, deployment, demand, shares, whole=): the best routing of each slot, by P4-j
    route: Callable[..., Schedule]
    # (system, deployment, the last frame): each server's shares, where they are not equal
    allocate: Callable[..., Shares]
    # (env, deployment, step): [M, J] the delay saved with each replica against without it
    gains: Callable[..., Array]

    def __repr__(self) -> str:
        return "Solvers"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Env:
    """A network under demand. A pytree, so it can be an argument of a compiled function."""

    network: Network
    demand: Demand
    solvers: Solvers
    tolerance: float
    max_iterations: int
    frames: int = dataclasses.field(metadata={"static": True})  # in an episode
    downloads: Any = None
    outages: Any = None
    rate_spread: Any = None
    checked: Checked = PAPER
    charges: Any = None
    split: Split = EQUAL
    meters: Any = None
    routing: str = dataclasses.field(default=AUTO, metadata={"static": True})
    layout: Layout = dataclasses.field(default_factory=Layout)  # of an observation
    clock: Any = None
    from_log: bool = dataclasses.field(default=False, metadata={"static": True})
    variants: Any = None  # (env, key) -> Variant

    @property
    def system(self) -> System:
        solver = Solver(self.routing, self.tolerance, self.max_iterations)
        return System(unnamed(self.network), self.checked, self.charges, self.split, solver)

    @property
    def frame_shape(self) -> tuple[int, int, int]:
        return self.demand.slots, self.network.num_cells, self.network.num_services

    @property
    def observation_shape(self) -> tuple[int, int, int]:
        return self.layout.rows(self.demand.slots), *self.frame_shape[1:]

    @property
    def has_options(self) -> bool:
        return any(x is not None for x in (self.downloads, self.outages, self.rate_spread))

    def varied(self, variant: Variant) -> "Env":
        return dataclasses.replace(self, **variant.changes or {})

    def screened(self, state: State) -> tuple[State, Array]:
        """A first state that is safe to play, and whether a user's function gave faulty demand."""
        if not hasattr(self.demand, "screened"):
            return state, jnp.array(False)
        source, is_bad = self.demand.screened(state.demand)
        return state._replace(demand=source), is_bad

    def reset(self, key: Array) -> tuple[State, Array]:
        """Start an episode: give its first state, and an observation `[K, M, J]` of zeros."""
        state, nothing = State(jnp.int32(0), self.demand.start(key)), jnp.zeros(self.frame_shape)
        if self.has_options or self.charges or self.split:
            slot = state.demand if self.from_log else 0
            images = jnp.ones(self.frame_shape[1:])
            state = state._replace(luck=self.first_luck(key, slot), stored=images)
        return state._replace(seen=nothing if self.split else None), nothing

    def step(
        self, state: State, deployment: Array, router: Router | None = None
    ) -> tuple[State, Step]:
        """Play a frame with `deployment` `[M, J]`, which the caller keeps within storage.

        A `router` replaces the scheduler. Its routing has no certificate, so the gap is NaN,
        and it splits servers equally.
        """
        return self.step_on(
            state, self.draw(state), self.network.check_deployment(deployment), router
        )

    def step_on(
        self, state: Any, drawn: Any, deployment: Array, router: Router | None, whole: bool = True
    ) -> tuple[Any, Any]:
        """`step`, on what `draw` gave for this state, or for one that differs only in `stored`.

        Unless it is to be `whole`, the scheduler keeps no routing.
        """
        (after, demand, conditions), shares = drawn, None
        if self.split and router is None:
            shares = self.solvers.allocate(self.system, deployment, state.seen)
        step, stored = self.play(
            deployment, demand, conditions, state.stored, router, whole, shares
        )
        if state.stored is not None:
            # The first frame only gives an observation, and the choice after it starts in place.
            after = after._replace(stored=jnp.where(state.frame == 0, 1, stored))
        return after, step._replace(truncated=after.frame >= self.frames)

    def draw(self, state: Any) -> tuple[Any, Array, Conditions]:
        """The next frame as far as no policy can change it: its demand and conditions."""
        source, demand = self.demand.next_frame(state.demand)
        state = state._replace(frame=state.frame + 1, demand=source)
        state = state._replace(seen=demand) if self.split else state
        if not self.has_options:
            return state, demand, Conditions()
        luck, conditions = self.next_conditions(state.luck)
        return state._replace(luck=luck), demand, conditions

    def play(
        self,
        deployment: Array,
        demand: Array,
        conditions: Conditions,
        stored: Any = None,
        router: Router | None = None,
        whole: bool = True,
        shares: Shares | None = None,
    ) -> tuple[Step, Any]:
        """A given frame, and `stored` after it."""
        system = self.system_under(conditions)
        serving, after = self.serving(deployment, conditions.up, stored)
        used = shares and shares.among(serving)
        if router is None:
            result = self.solvers.route(
                system, serving, demand, used, whole=whole or bool(self.charges)
            )
        else:
            result = by_router(router, system, serving, demand)
        gain_s = (mean_over_tasks(system.cloud_s[None], demand) - result.delay).sum()
        if self.charges:
            after = after if self.downloads and stored is not None else deployment.astype(float)
            pulled = 0 * after if stored is None else after - stored * deployment
            pulled_gb = (pulled * self.network.service_gb[None]).sum() / len(demand)
            fixed_s = self.charges._replace(idle=0).fixed(deployment, pulled_gb)
            gain_s -= per_task(fixed_s, demand.sum((1, 2))).sum()
            slots = jax.tree.map(lambda x: jnp.broadcast_to(x, demand.shape), (serving, used))
            waited_s = jax.vmap(system.uncharged.slot_delay_s)
            result = result._replace(delay=waited_s(slots[0], demand, result.routing, slots[1]))
        delay_s = frame_delay_s(result.delay, demand)
        return Step(demand, gain_s, delay_s, result, False, serving, conditions, shares), after

    def serving(self, deployment: Array, up: Any, stored: Any) -> tuple[Array, Any]:
        """What serves [K, M, J], without options [M, J], and `stored` after the frame."""
        serving = deployment if up is None else deployment[None] & up[..., None]
        if self.downloads and stored is not None:
            arrived, stored = self.downloads.advance(stored, deployment, up)
            serving &= arrived
        return serving, stored

    def system_under(self, conditions: Conditions) -> System:
        system, factors = self.system, conditions.factors
        if factors is None:
            return system
        links = system.network.link_mbps * factors[:, :-1]
        cloud = system.network.cloud_mbps * factors[:, -1]
        network = dataclasses.replace(system.network, link_mbps=links, cloud_mbps=cloud)
        return system._replace(network=network)

    def observed(self, state: Any, frame: Array, before: Array | None = None) -> Array:
        """[rows, M, J] what agents see after `frame`, if they saw `before` ahead of it."""
        if (count := self.layout.frames) > 1:
            none = jnp.zeros((count * len(frame), *frame.shape[1:]), frame.dtype)
            earlier = none if before is None else self.layout.split(before)[0]
            frame = jnp.concatenate([earlier[len(frame) :], frame])
        time_of_day = self.clock and self.clock.time_of_day(state.demand, state.frame)
        return self.layout.joined(frame, state.stored, time_of_day)

    def episode_demand(self, key: Array) -> Array:
        """The task counts `[T, K, M, J]` that every policy meets after `reset(key)`."""
        start = self.demand.start(key)
        return jax.lax.scan(lambda s, _: self.demand.next_frame(s), start, length=self.frames)[1]

    def first_luck(self, key: Array, slot: Any) -> Luck:
        key, for_servers = jax.random.split(jax.random.fold_in(key, LUCK_STREAM))
        cells = self.network.num_cells
        running = self.outages.start(for_servers, cells) if self.outages else jnp.ones(cells, bool)
        return Luck(key, running, jnp.asarray(slot, jnp.int32))

    def next_conditions(self, luck: Luck) -> tuple[Luck, Conditions]:
        key, for_servers, for_rates = jax.random.split(luck.key, 3)
        cells, slots = self.network.num_cells, self.demand.slots
        running, up, factors = luck.running, jnp.ones((slots, cells), bool), None
        if self.outages:
            running, up = self.outages.advance(running, for_servers, luck.slot, slots)
        if self.rate_spread is not None:
            normal = jax.random.normal(for_rates, (cells, cells + 1), jnp.float32)
            factors = jnp.exp(self.rate_spread * normal - self.rate_spread**2 / 2)
        return Luck(key, running, luck.slot + slots), Conditions(up, factors)


def by_router(router: Router, system: System, serving: Array, demand: Array) -> Schedule:
    if serving.ndim == 2:
        routing = router(system.network, serving, demand)
    else:
        routing = jax.vmap(router, (None, 0, 0))(system.network, serving, demand[:, None])[:, 0]
    delay_s = jax.vmap(system.slot_delay_s)(
        jnp.broadcast_to(serving, demand.shape), demand, routing
    )
    none = jnp.zeros(len(demand), jnp.int32)
    return Schedule(routing, delay_s, delay_s * jnp.nan, none == 0, none)
