"""The demand that a plan is made for, and the search that also tries to meet the targets."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from ttosc_jax.evaluation.tails import Requests
from ttosc_jax.operations.advice.judge import Judge, in_cloud, objective_s, request_weights, tolled
from ttosc_jax.planning.placement.planner import best_plans, first_plans
from ttosc_jax.policies.interface import Context
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.budget import out_of_time

# The peak is the busiest run of so many frames, which is an hour by default.
PEAK_FRAMES = 6
# Demand is thinned to so many slots, and on a large network to so many counts or a frame.
MOST_SLOTS, MOST_COUNTS = 60, 2**16
# Each attempt weighs the services that miss their target so many times more.
ATTEMPTS, HEAVIER = 5, 4
# So many of them are first tested for whether any deployment could meet it.
MOST_TESTED = 20
# A search for an aim is this many times as long as a policy's for one frame.
LONGER = 3


class Aims(NamedTuple):
    """Slots [S, M, J]."""

    peak: np.ndarray
    all: np.ndarray
    peak_start_s: float | None  # in Unix time
    peak_slots: int

    @classmethod
    def of(cls, world: World, context: Context, *, earlier: bool = False) -> "Aims":
        """With `earlier`, only from the demand that precedes the back-test."""
        frame, pairs = world.env.demand.slots, len(world.cells) * len(world.services)
        most = max(frame, min(MOST_SLOTS, MOST_COUNTS // pairs))
        if world.log is None:
            past = context.past()
            peak = past[past.sum((1, 2, 3)).argmax()].astype(np.float32)
            return cls(peak, context.history(most).astype(np.float32), None, frame)
        trace = world.log.trace
        counts = world.log.history if earlier else trace.counts
        # Gaps are cut out, so a run may span one. It then holds the busiest slots on both sides.
        length = max(min(PEAK_FRAMES * frame, len(counts) // 4), 1)
        upto = np.r_[0, counts.sum((1, 2), dtype=float).cumsum()]
        first = int((upto[length:] - upto[:-length]).argmax())
        start_s = trace.times_s(world.config.log.slot_seconds)[first] if trace.starts_s else None
        busiest = counts[first : first + length]
        peak, whole = (_sampled(x, most).astype(np.float32) for x in (busiest, counts))
        return cls(peak, whole, start_s and float(start_s), length)


def _sampled(slots: np.ndarray, count: int) -> np.ndarray:
    """At evenly spaced quantiles of the load. A fixed stride could meet only one time of day."""
    order = np.argsort(slots.sum((1, 2)), kind="stable")
    middles = (np.arange(min(count, len(order))) + 0.5) * max(len(order) / count, 1)
    return slots[np.sort(order[middles.astype(int)])]


@dataclasses.dataclass(frozen=True)
class Planner:
    context: Context
    targets_s: np.ndarray  # [J] for the 95th percentile, NaN where there is none
    capacity: float | None  # of the cloud, in requests a slot

    def judge(self, held: np.ndarray, aimed: np.ndarray) -> Judge:
        return Judge(self.context.system, held, aimed, self.capacity)

    def searched(self, slots: np.ndarray) -> np.ndarray:
        """[M, J] for the least mean delay of their requests. Today's stays unless one is better."""
        context, weights = self.context, request_weights(slots)[None]
        given = (context.system, context.limits, slots[None])
        key, rounds = jax.random.key(context.seed), LONGER * context.effort.planner_rounds
        held = first_plans(*given, key, rounds, 1, weights)[0]
        if context.present is None:
            return held
        from_today = best_plans(*given, context.present[None, None], key, rounds, None, weights)[0]
        return min(from_today, held, key=lambda x: objective_s(self.judge(x, slots).routed(slots)))

    def amended(self, held: np.ndarray, slots: np.ndarray, peak: np.ndarray) -> np.ndarray:
        """`held`, or a deployment that keeps the cloud's capacity or meets more targets."""
        if self.capacity is None and np.isnan(self.targets_s).all():
            return held
        context, weights, best = self.context, request_weights(slots), held
        least, missing, toll_s = self._shortfall(held, slots, peak)
        reachable = self._reachable(missing, slots)
        for attempt in range(ATTEMPTS):
            falls_short = (missing & reachable).any() or toll_s
            if not falls_short or out_of_time(what="attempts to meet the targets"):
                break
            weights = weights * np.where(missing & reachable, HEAVIER, 1)
            given = (slots[None], held[None, None], jax.random.key(attempt))
            rounds, system = context.effort.planner_rounds, tolled(context.system, toll_s)
            held = best_plans(system, context.limits, *given, rounds, None, weights[None])[0]
            shortfall, missing, toll_s = self._shortfall(held, slots, peak)
            least, best = (shortfall, held) if shortfall < least else (least, best)
        return best

    def _reachable(self, missing: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """[J] False for a `missing` service that would miss even with all sites to itself."""
        reachable, allowed = np.ones(len(missing), bool), self.context.limits.allowed
        for service in np.flatnonzero(missing)[:MOST_TESTED]:
            alone = np.arange(len(missing)) == service
            seen = Requests.of(self.judge(allowed & alone, slots).routed(slots * alone))
            p95_s = seen.percentile_s(0.95, 0 * seen.service, 1)[0]
            reachable[service] = p95_s <= self.targets_s[service]
        return reachable

    def _shortfall(
        self, held: np.ndarray, slots: np.ndarray, peak: np.ndarray
    ) -> tuple[tuple[float, ...], np.ndarray, float]:
        """What ranks deployments, the services that miss their target, and the cloud's toll."""
        judge, over = self.judge(held, slots), 0.0
        seen = Requests.of(routed := judge.routed(slots))
        missing = seen.percentile_s(0.95, seen.service, held.shape[1]) > self.targets_s
        if toll_s := judge.toll_s(peak):
            over = max(in_cloud(judge.routed(peak, toll_s)).mean() - (self.capacity or 0), 0)
        return (round(over), missing.sum(), objective_s(routed)), missing, toll_s
