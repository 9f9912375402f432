"""Central policies that forecast the next frame from all past ones, and search on the forecast."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.model.network import Network
from ttosc_jax.policies.forecast.memory import SLOW, Memory, empty_memory, remember
from ttosc_jax.policies.forecast.model import Forecaster
from ttosc_jax.policies.forecast.slots import forecast_slots
from ttosc_jax.policies.forecast.weights import shipped
from ttosc_jax.policies.interface import Context, Policy, View
from ttosc_jax.policies.planning import search_each
from ttosc_jax.solvers.placement.fixed_plan import FEW_CELLS
from ttosc_jax.solvers.placement.pooled_start import pooled_start

# The search that follows the history is this many times as long as that of a frame.
FIRST_SEARCH = 8
ROUNDS = 30

# With more cells x cells x services, one round on a forecast takes about a second.
VAST_ENTRIES = 2**20


def is_vast(network: Network) -> bool:
    return network.num_cells**2 * network.num_services > VAST_ENTRIES


class Recalled(NamedTuple):
    demand: Memory
    plan: Any  # [M, J] the best for the history, from which the first search starts


class Pretrained(Policy):
    """A short search on a few slots."""

    sees = "all cells' history"
    slots = 4

    def __init__(self, context: Context, weights: Any = None) -> None:
        super().__init__(context)
        self._weights = jax.device_put(shipped() if weights is None else weights)

    @property
    def rounds(self) -> int:
        return min(ROUNDS, self._context.effort.planner_rounds)

    def recall(self, past: Callable[[], np.ndarray]) -> Recalled:
        context, demand, key = self._context, _recall(past()), jax.random.key(self._context.seed)
        frames, weights = _slots(self._weights, demand, self.slots)
        start = np.zeros(frames[:, :1].shape, bool)
        if self.network.num_cells > FEW_CELLS:
            shares = np.asarray(weights[0, :, None] * frames[0]).sum(0)
            usual = demand.averages
            tasks = np.exp(usual.log_tasks[0, SLOW] / (usual.slots[0, SLOW] + 1e-9))
            start[:] = pooled_start(context.system, context.storage, (shares * tasks)[None])
        rounds = self.rounds * (1 if is_vast(self.network) else FIRST_SEARCH)
        plan = search_each(context, frames, start, key, rounds, None, weights)
        return jax.device_get(Recalled(demand, plan))

    def remember(self, memory: Recalled, frames: Any) -> Recalled:
        return memory._replace(demand=_remember(memory.demand, frames))

    def decide(self, view: View) -> Any:
        context, key = self._context, view.key
        frames, weights = _slots(self._weights, view.memory.demand, self.slots)
        worth = context.downloads and context.downloads.worth(view.images())
        starts = view.deployment_or(view.memory.plan)[:, None]
        if context.present is not None:  # which may be too poor for a short search to mend
            starts = jnp.stack([starts[:, 0], view.memory.plan], 1)
        return search_each(context, frames, starts, key, self.rounds, worth, weights)

    def deploy(self, last_frame: Any, stored: Any = None) -> Any:
        """One decision after the history, as a run's agents offer it. Only `step` remembers."""
        return self.step(self.init(), last_frame, stored)[1]


class Planner(Pretrained):
    """A long search on more slots."""

    slots = 10

    @property
    def rounds(self) -> int:
        return self._context.effort.planner_rounds


_remember = jax.jit(jax.vmap(remember))


@jax.jit
@jax.vmap
def _recall(past: Array) -> Memory:
    return jax.lax.scan(
        lambda m, frame: (remember(m, frame), None), empty_memory(*past.shape[2:]), past
    )[0]


@functools.partial(jax.jit, static_argnums=2)
def _slots(weights: Any, memories: Memory, count: int) -> tuple[Array, Array]:
    def one(memory: Memory) -> tuple[Array, Array]:
        forecast: Any = Forecaster().apply(weights, memory)
        return forecast_slots(forecast, count)

    return jax.tree.map(lambda x: x.astype(float), jax.vmap(one)(memories))
