"""Central policies that forecast the next frame from all past ones, and search on the forecast."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ttosc_jax.model.arrays import is_traced
from ttosc_jax.policies.forecast.memory import Memory, empty_memory, remember
from ttosc_jax.policies.forecast.model import Forecaster
from ttosc_jax.policies.forecast.slots import forecast_slots
from ttosc_jax.policies.forecast.weights import shipped
from ttosc_jax.policies.interface import Context, Policy, View, stacked
from ttosc_jax.solvers.placement.planner import best_plans, first_plans
from ttosc_jax.support.programs import Brief
from ttosc_jax.support.thresholds import FORECAST_ENTRIES, MOST_SEARCHES

# The search that follows the history is this many times as long as that of a frame.
FIRST_SEARCH = 8
ROUNDS = 30


class Recalled(NamedTuple):
    demand: Memory
    plan: Any  # [M, J] the best for the history, from which the first search starts


class Pretrained(Policy):
    """A short search on a few slots."""

    sees = "all cells' history"
    slots, effort = 4, 2

    def __init__(self, context: Context, weights: Any = None) -> None:
        super().__init__(context)
        self._weights = jax.device_put(shipped() if weights is None else weights)

    @property
    def rounds(self) -> int:
        return min(ROUNDS, self._context.effort.planner_rounds)

    def recall(self, past: Callable[[], np.ndarray]) -> Recalled:
        context, history = self._context, past()
        demand = jax.tree.map(
            lambda x: x[None].repeat(len(history), 0), empty_memory(*history.shape[3:])
        )
        demand = self._batched(
            lambda first, each: functools.reduce(_remember, each.swapaxes(0, 1), first),
            demand,
            history,
        )
        frames, weights = self._slots(demand)
        key, rounds = jax.random.key(context.seed), FIRST_SEARCH * self.rounds
        plan = first_plans(context.system, context.storage, frames, key, rounds, 1, weights)
        return jax.device_get(Recalled(demand, plan))

    def _slots(self, demand: Memory) -> tuple[Any, Any]:
        return self._batched(
            lambda own: _slots(_forecast(self._weights, own), count=self.slots), demand
        )

    def _batched(self, function: Any, *each: Any) -> Any:
        """Episodes go in batches of one size, so that one program serves any number of them."""
        if is_traced(each):
            return function(*each)
        count, each = len(jax.tree.leaves(each)[0]), jax.device_get(each)
        entries = self.network.num_cells * self.network.num_services
        size = int(np.clip(FORECAST_ENTRIES // entries, 1, MOST_SEARCHES))
        index = np.resize(np.arange(count), (-(-count // size), size))
        with jax.core.eval_context():
            parts = [function(*jax.tree.map(lambda x, i=i: x[i], each)) for i in index]
        return jax.tree.map(lambda *x: np.concatenate(x)[:count], *jax.device_get(parts))

    def remember(self, memory: Recalled, frames: Any) -> Recalled:
        return memory._replace(demand=self._batched(_remember, memory.demand, frames))

    def expected(self, state: Any, frames: Any) -> tuple[Any, Any]:
        return self._slots(state.memory.demand)

    def decide(self, view: View) -> Any:
        context, key = self._context, view.key
        frames, weights = self._slots(view.memory.demand)
        worth = context.downloads and context.downloads.worth(view.images())
        starts = view.deployment_or(view.memory.plan)[:, None]
        if context.present is not None:  # which may be too poor for a short search to mend
            starts = stacked(starts[:, 0], view.memory.plan)
        return best_plans(
            context.system,
            context.storage,
            frames,
            starts,
            key,
            self.rounds,
            worth,
            weights,
            context.pulls(view),
        )

    def deploy(self, last_frame: Any, stored: Any = None) -> Any:
        """One decision after the history, as a run's agents offer it. Only `step` remembers."""
        return self.step(self.init(), last_frame, stored)[1]


class Planner(Pretrained):
    """A long search on more slots."""

    slots, effort = 10, 4

    @property
    def rounds(self) -> int:
        return self._context.effort.planner_rounds


@Brief
def _remember(memories: Memory, frames: Any) -> Memory:
    return jax.vmap(remember)(memories, frames)


@Brief
def _forecast(weights: Any, memories: Memory) -> Any:
    return jax.vmap(Forecaster().apply, (None, 0))(weights, memories)


@Brief
def _slots(forecasts: Any, *, count: int) -> tuple[Any, Any]:
    return jax.vmap(forecast_slots, (0, None))(forecasts, count)
