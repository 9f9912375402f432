"""The demand that a plan is made for, and the search that also tries to meet the targets."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from ttosc_jax.core.shares import Shares
from ttosc_jax.core.solver import Solver
from ttosc_jax.evaluation.tails import Requests
from ttosc_jax.model.pool import Pool
from ttosc_jax.operations.advice import weighing
from ttosc_jax.operations.advice.judge import Judge, request_weights
from ttosc_jax.planning.allocation import USUAL, best_shares, hedged
from ttosc_jax.planning.placement.limits import Limits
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
# A plan from nothing has to gain this share over one that is searched from today's deployment.
FRESH_GAIN = 0.01


class Aims(NamedTuple):
    """Slots [S, M, J]."""

    peak: np.ndarray
    all: np.ndarray  # thinned, for searches
    whole: np.ndarray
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
            whole = np.concatenate(np.concatenate(world.episodes().demand[:, 1:]))
            return cls(peak, context.history(most).astype(np.float32), whole, None, frame)
        trace = world.log.trace
        counts = world.log.history if earlier else trace.counts
        # Gaps are cut out, so a run may span one. It then holds the busiest slots on both sides.
        length = max(min(PEAK_FRAMES * frame, len(counts) // 4), 1)
        upto = np.r_[0, counts.sum((1, 2), dtype=float).cumsum()]
        first = int((upto[length:] - upto[:-length]).argmax())
        start_s = trace.times_s(world.config.log.slot_seconds)[first] if trace.starts_s else None
        busiest = counts[first : first + length]
        peak, thinned = (sampled(x, most).astype(np.float32) for x in (busiest, counts))
        return cls(peak, thinned, counts, start_s and float(start_s), length)


def sampled(slots: np.ndarray, count: int) -> np.ndarray:
    """At evenly spaced quantiles of the load. A fixed stride could meet only one time of day."""
    order = np.argsort(slots.reshape(len(slots), -1).sum(1), kind="stable")
    middles = (np.arange(min(count, len(order))) + 0.5) * max(len(order) / count, 1)
    return slots[np.sort(order[middles.astype(int)])]


def pool_of(world: World) -> Pool:
    """Its own; or else one by which its loads are measured."""
    slot_s, capacity = world.config.log.slot_seconds, world.inventory.cloud_capacity
    return world.env.split.pool or Pool(slot_s, False, capacity)


@dataclasses.dataclass(frozen=True)
class Planner:
    context: Context
    limits: Limits  # the context's, and the replicas that are kept
    targets_s: np.ndarray  # [J] for the 95th percentile, NaN where there is none
    pool: Pool
    solver: Solver  # for the weights, since the context's is that of searches

    def judge(self, held: np.ndarray, aimed: np.ndarray, shares: Shares | None = None) -> Judge:
        """Any CPU shares are its best for the slots `aimed` at."""
        system = self.context.system
        if system.split and shares is None:
            given = (held[None], aimed[None], request_weights(aimed)[None])
            shares = hedged(best_shares(system, *given, USUAL), held[None])
        return Judge(system._replace(solver=self.solver), self.pool, held, shares)

    def weighed(self, decision: Any, aims: Aims) -> tuple[Judge, weighing.Certificate]:
        """Under a pool, weights can be made to hold in every slot."""
        judge = self.judge(decision.deployment, decision.aimed, decision.shares)
        if decision.own_routing:
            return weighing.averaged(judge, decision.own_routing)
        return weighing.weighed(judge, aims.whole if judge.system.split.pool else decision.routed)

    def searched(self, slots: np.ndarray) -> np.ndarray:
        """[M, J] for the least mean delay of their requests. Today's stays unless one is better."""
        context, weights = self.context, request_weights(slots)[None]
        given = (context.system, self.limits, slots[None])
        key, rounds = jax.random.key(context.seed), LONGER * context.effort.planner_rounds
        held = first_plans(*given, key, rounds, 1, weights)[0]
        if context.present is None:
            return held
        from_today = best_plans(*given, context.present[None, None], key, rounds, None, weights)[0]
        near_s, fresh_s = weighing.mean_costs_s(context.system, np.stack([from_today, held]), slots)
        return held if fresh_s < (1 - FRESH_GAIN) * near_s else from_today

    def amended(self, held: np.ndarray, slots: np.ndarray, peak: np.ndarray) -> np.ndarray:
        """`held`, or a deployment that keeps the limits, the cloud's capacity or more targets."""
        context, urgency = self.context, np.ones(held.shape[1], np.float32)

        def search(attempt: int, toll_s: float) -> np.ndarray:
            given = (slots[None], held[None, None], jax.random.key(attempt))
            rounds, system = context.effort.planner_rounds, weighing.tolled(context.system, toll_s)
            weights = request_weights(slots)
            if system.split.shares_cores:
                system = system.with_pool(urgency=tuple(urgency.tolist()))
            else:
                weights = weights * urgency
            return best_plans(system, self.limits, *given, rounds, None, weights[None])[0]

        best = held = held if self.limits.are_kept(held) else search(0, 0)
        if self.pool.cloud_capacity is None and np.isnan(self.targets_s).all():
            return held
        least, missing, toll_s = self._shortfall(held, slots, peak)
        reachable = self._reachable(missing, slots)
        for attempt in range(ATTEMPTS):
            falls_short = (missing & reachable).any() or toll_s
            if not falls_short or out_of_time(what="attempts to meet the targets"):
                break
            urgency[missing & reachable] *= HEAVIER
            held = search(attempt, toll_s)
            shortfall, missing, toll_s = self._shortfall(held, slots, peak)
            least, best = (shortfall, held) if shortfall < least else (least, best)
        return best

    def _reachable(self, missing: np.ndarray, slots: np.ndarray) -> np.ndarray:
        """[J] False for a `missing` service that would miss even with all sites to itself."""
        reachable = np.ones(len(missing), bool)
        for service in np.flatnonzero(missing)[:MOST_TESTED]:
            alone = np.arange(len(missing)) == service
            judge = self.judge(self.limits.allowed & alone, slots)
            seen = Requests.of(weighing.each_at_its_best(judge, slots * alone))
            p95_s = seen.percentile_s(0.95, 0 * seen.service, 1)[0]
            reachable[service] = p95_s <= self.targets_s[service]
        return reachable

    def _shortfall(
        self, held: np.ndarray, slots: np.ndarray, peak: np.ndarray
    ) -> tuple[tuple[float, ...], np.ndarray, float]:
        """What ranks deployments, the services that miss their target, and the cloud's toll."""
        judge = weighing.weighed(self.judge(held, slots), np.concatenate([slots, peak]))[0]
        seen = (whole := judge.seen(slots)).requests
        missing = seen.percentile_s(0.95, seen.service, held.shape[1]) > self.targets_s
        over = round(judge.seen(peak).uncarried.mean())
        return (over, missing.sum(), whole.objective_s), missing, weighing.cloud_toll_s(judge, peak)
