"""Central policies that forecast the next frame from all past ones, and search on the forecast."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from ttosc_jax.core.arrays import is_traced, namespace
from ttosc_jax.planning.placement.planner import first_plans, is_batched
from ttosc_jax.policies.forecast.cycle import Cycle, empty_cycles, follow, foreseen
from ttosc_jax.policies.forecast.memory import Memory, empty_memory, remember
from ttosc_jax.policies.forecast.model import Forecaster
from ttosc_jax.policies.forecast.slots import forecast_slots
from ttosc_jax.policies.forecast.totals import with_recent_totals
from ttosc_jax.policies.interface import Context, Policy, View
from ttosc_jax.policies.weights import shipped
from ttosc_jax.support.programs import Brief
from ttosc_jax.support.thresholds import FORECAST_ENTRIES, MOST_SEARCHES

# The search that follows the history is this many times as long as that of a frame. Best responses
# settle sooner than a batched search, and need no longer.
FIRST_SEARCH = 8
ROUNDS = 30
# Later frames count as much as so many downloads take. Tuned on the validation demand of daily-v1.
WAITS = 2.5


class Recalled(NamedTuple):
    demand: Memory
    plan: Any  # [M, J] the best for the history, from which the first search starts
    cycle: Cycle | None = None


class Pretrained(Policy):
    """A short search on a few slots."""

    sees = "all cells' history"
    slots, effort, finds_cycles = 4, 2, True
    keeps_rules = True

    def __init__(self, context: Context, weights: Any = None) -> None:
        super().__init__(context)
        self._weights = jax.device_put(shipped("pretrained") if weights is None else weights)

    @property
    def rounds(self) -> int:
        return min(ROUNDS, self._context.effort.planner_rounds)

    def recall(self, past: Callable[[], np.ndarray]) -> Recalled:
        context, history = self._context, past()
        demand = jax.tree.map(
            lambda x: x[None].repeat(len(history), 0), empty_memory(*history.shape[3:])
        )
        recalled = self._batched(
            lambda first, each: functools.reduce(_after, each.swapaxes(0, 1), first),
            Recalled(demand, None, empty_cycles(history)),
            history,
        )
        frames, weights = self._slots(recalled)
        longer = FIRST_SEARCH if is_batched(context.system, context.limits) else 1
        key, rounds = jax.random.key(context.seed), longer * self.rounds
        plan = first_plans(context.system, context.limits, frames, key, rounds, 1, weights)
        return jax.device_get(recalled._replace(plan=plan))

    def _slots(self, memory: Recalled, fading: Any = None) -> tuple[Any, Any]:
        """Of the next frame; with `fading`, of those after it."""

        def forecast(recalled: Recalled) -> Any:
            plain = _forecast(self._weights, recalled.demand)
            mixed = _foreseen(recalled.cycle, plain, fading) if recalled.cycle else plain
            return _slots(mixed, count=self.slots)

        return self._batched(forecast, memory)

    def _aim(self, memory: Recalled) -> tuple[Any, Any, Any]:
        """The slots that a search weighs, their weights, and how many frames those stand for.

        Where images take time and a cycle foretells later frames, those count too. So the search
        fetches what they will need, and keeps what they will need again.
        """
        downloads, now = self._context.downloads, self._slots(memory)
        if not (downloads and memory.cycle):
            return *now, np.ones(len(now[0]), np.float32)
        wait = WAITS * self._context.frames_a_download
        frames, weights = self._slots(memory, np.float32(wait / (1 + wait)))
        ahead: Any = np.float32(wait) * (memory.cycle.period.trust > 0)
        xp, scale = namespace(frames), (1 / (1 + ahead))[:, None, None]
        both = (now[1] * scale, weights * (1 - scale))
        return xp.concatenate([now[0], frames], 1), xp.concatenate(both, 1), 1 + ahead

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
        return self._batched(_after, memory, frames)

    def expected(self, state: Any, frames: Any) -> tuple[Any, Any]:
        return self._slots(state.memory)

    def foresight(self, state: Any) -> tuple[Any, Any, Any] | None:
        return state.memory.cycle and self._aim(state.memory)

    def decide(self, view: View) -> Any:
        context = self._context
        frames, weights, span = self._aim(view.memory)
        worth = context.downloads and context.downloads.worth(view.images(), span[:, None, None])
        starts = [view.deployment_or(view.memory.plan)]
        if context.present is not None:  # which may be too poor for a short search to mend
            starts.append(view.memory.plan)
        return context.search(view, frames, starts, self.rounds, worth, weights)

    def deploy(self, last_frame: Any, stored: Any = None, clock: Any = None) -> Any:
        """One decision after the history, as a run's agents offer it. Only `step` remembers."""
        return self.step(self.init(), last_frame, stored)[1]


class Planner(Pretrained):
    """A long search on more slots."""

    slots, effort = 10, 4

    @property
    def rounds(self) -> int:
        return self._context.effort.planner_rounds


def _after(memory: Recalled, frames: Any) -> Recalled:
    cycle = memory.cycle and _follow(memory.cycle, frames)
    return Recalled(_remember(memory.demand, frames), memory.plan, cycle)


@Brief
def _follow(cycles: Cycle, frames: Any) -> Cycle:
    return jax.vmap(follow)(cycles, frames)


@Brief
def _foreseen(cycles: Cycle, plain: Any, fading: Any) -> Any:
    return jax.vmap(foreseen, (0, 0, None))(cycles, plain, fading)


@Brief
def _remember(memories: Memory, frames: Any) -> Memory:
    return jax.vmap(remember)(memories, frames)


@Brief
def _forecast(weights: Any, memories: Memory) -> Any:
    forecasts: Any = jax.vmap(Forecaster().apply, (None, 0))(weights, memories)
    return jax.vmap(with_recent_totals)(forecasts, memories)


@Brief
def _slots(forecasts: Any, *, count: int) -> tuple[Any, Any]:
    return jax.vmap(forecast_slots, (0, None))(forecasts, count)
