"""One episode as pure functions. A step is a frame; `vmap` gives the batch."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.model.delay import cloud_delay_s, frame_delay_s, mean_over_tasks, slot_delay_s
from ttosc_jax.model.demand import Demand
from ttosc_jax.model.network import Network
from ttosc_jax.solvers.scheduler import Schedule, route

# (network, deployment [M, J], demand [K, M, J]) -> routing [K, J, M, M + 1]
Router = Callable[[Network, Array, Array], Array]


class State(NamedTuple):
    frame: Array  # frames played so far
    demand: Any  # the state of the demand source


class Step(NamedTuple):
    """What happened in one frame."""

    observation: Array  # [K, M, J] its demand; agent m sees [:, m] before the next frame
    reward: Array  # R^t: the sum over the slots of the delay saved against the cloud
    delay_s: Array  # the mean over the slots with tasks
    schedule: Schedule  # [K] each slot's routing, delay and gap
    truncated: Array  # the episode is over, though no state is terminal


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Env:
    """A network under demand. A pytree, so it can be an argument of a compiled function."""

    network: Network
    demand: Demand
    tolerance: float
    max_iterations: int
    frames: int = dataclasses.field(metadata={"static": True})  # in an episode

    def reset(self, key: Array) -> tuple[State, Array]:
        """The first state, and an observation of zeros: nothing has been seen yet."""
        shape = (self.demand.slots, self.network.num_cells, self.network.num_services)
        return State(jnp.int32(0), self.demand.start(key)), jnp.zeros(shape)

    def step(
        self, state: State, deployment: Array, router: Router | None = None
    ) -> tuple[State, Step]:
        """Play a frame with `deployment` [M, J], which the caller keeps within storage.

        A `router` replaces the scheduler. Its routing has no certificate, so the gap is NaN.
        """
        deployment = self.network.check_deployment(deployment)
        source, demand = self.demand.next_frame(state.demand)
        if router is None:
            result = route(self.network, deployment, demand, self.tolerance, self.max_iterations)
        else:
            routing = router(self.network, deployment, demand)
            held = jnp.broadcast_to(deployment, demand.shape)
            slot_s = jax.vmap(slot_delay_s, (None, 0, 0, 0))(self.network, held, demand, routing)
            none = jnp.zeros(len(demand), jnp.int32)
            result = Schedule(routing, slot_s, slot_s * jnp.nan, none == 0, none)
        gain_s = mean_over_tasks(cloud_delay_s(self.network)[None], demand) - result.delay
        state = State(state.frame + 1, source)
        delay_s = frame_delay_s(result.delay, demand)
        return state, Step(demand, gain_s.sum(), delay_s, result, state.frame >= self.frames)

    def episode_demand(self, key: Array) -> Array:
        """[T, K, M, J] the demand that every policy meets after `reset(key)`."""
        start = self.demand.start(key)
        return jax.lax.scan(lambda s, _: self.demand.next_frame(s), start, length=self.frames)[1]
