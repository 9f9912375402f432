"""The environment with any of the options on. It wraps the paper's, which knows none of them."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.dynamics.downloads import Downloads, with_holdings
from ttosc_jax.dynamics.outages import Outages
from ttosc_jax.dynamics.rates import draw_factors, with_rates
from ttosc_jax.env import Env, Router, State
from ttosc_jax.model.demand import LoggedDemand
from ttosc_jax.solvers.scheduler import Schedule

# Failures and rates have a random stream of their own, so they change no demand.
STREAM = 2**31 - 3


class Luck(NamedTuple):
    """The state of what no policy can change."""

    key: Array
    running: Array  # [M]
    slot: Array  # of the log, or of the episode


class Conditions(NamedTuple):
    up: Array  # [K, M]
    factors: Array | None  # [M, M + 1] on the rates


class DynamicState(NamedTuple):
    frame: Array
    demand: Any
    luck: Luck
    stored: Array  # [M, J] the share of each image on each server


class DynamicStep(NamedTuple):
    """`Step`, and then what the options did."""

    observation: Array
    reward: Array
    delay_s: Array
    schedule: Schedule
    truncated: Array
    serving: Array  # [K, M, J] deployed, arrived and up
    conditions: Conditions


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DynamicEnv(Env):
    downloads: Downloads | None = None
    outages: Outages | None = None
    rate_spread: Array | None = None

    def reset(self, key: Array) -> tuple[Any, Array]:
        state, observation = super().reset(key)
        first = state.demand if isinstance(self.demand, LoggedDemand) else 0
        stored = jnp.ones(observation.shape[1:])
        return DynamicState(*state, self.first_luck(key, first), stored), observation

    def step(self, state: Any, deployment: Array, router: Router | None = None) -> tuple[Any, Any]:
        deployment = self.network.check_deployment(deployment)
        luck, conditions = self.next_conditions(state.luck)
        serving, stored = self.serve(state.stored, deployment, conditions.up)
        # The first frame only gives an observation, and the choice after it starts in place.
        stored = jnp.where(state.frame == 0, 1, stored)
        network = with_rates(self.network, conditions.factors)
        paper = Env(network, self.demand, self.tolerance, self.max_iterations, self.frames)
        by_slot = router and (
            lambda n, d, f: jax.vmap(router, (None, 0, 0))(n, d, f[:, None])[:, 0]
        )
        after, step = paper.step(State(state.frame, state.demand), serving, by_slot)
        return DynamicState(*after, luck, stored), DynamicStep(*step, serving, conditions)

    def serve(self, stored: Array, deployment: Array, up: Array) -> tuple[Array, Array]:
        """What takes tasks in each slot [K, M, J], and `stored` after the frame."""
        serving = deployment[None] & up[..., None]
        if self.downloads is None:
            return serving, stored
        arrived, stored = self.downloads.advance(stored, deployment, up)
        return serving & arrived, stored

    def first_luck(self, key: Array, slot: Any) -> Luck:
        key, for_servers = jax.random.split(jax.random.fold_in(key, STREAM))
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
            factors = draw_factors(self.rate_spread, for_rates, cells)
        return Luck(key, running, luck.slot + slots), Conditions(up, factors)


def downloads_of(env: Env) -> Downloads | None:
    return env.downloads if isinstance(env, DynamicEnv) else None


def observed(env: Env, state: Any, frame: Array) -> Array:
    """What agents see of the last frame: with downloads, also what their servers hold."""
    return with_holdings(frame, state.stored) if downloads_of(env) else frame


def after_first_frame(env: Env, state: Any) -> tuple[Any, Array]:
    """From `reset`'s state, the first frame without playing it: no later frame depends on that."""
    source, demand = env.demand.next_frame(state.demand)
    state = state._replace(frame=jnp.int32(1), demand=source)
    if isinstance(env, DynamicEnv):
        state = state._replace(luck=env.next_conditions(state.luck)[0])
    return state, demand
