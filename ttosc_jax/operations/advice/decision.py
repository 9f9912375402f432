"""The deployment that a plan proposes: a policy's for the next frame, or a search's for an aim."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.core.shares import Shares
from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.evaluation.trial import RECALLING, Trial
from ttosc_jax.operations.advice.aims import Aims, Planner
from ttosc_jax.policies.interface import Context, Policy
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.budget import share_of_time

# The share of the time that is left which one search may take.
SEARCHING = 0.4


class Decision(NamedTuple):
    deployment: np.ndarray  # [M, J]
    aimed: np.ndarray  # [S, M, J] the demand that it is for
    routed: np.ndarray  # [S, M, J] the demand that its weights are for, outside a pool
    shares: Shares | None = None  # a policy's own
    own_routing: Routed | None = None  # of a policy that has a router
    blind: tuple[np.ndarray, Aims] | None = None  # made in the same way, from the earlier demand


def for_aim(world: World, planner: Planner, aims: Aims, aim: str) -> Decision:
    def searched(aimed: Aims) -> np.ndarray:
        slots = getattr(aimed, aim)
        with share_of_time(SEARCHING):
            return planner.amended(planner.searched(slots), slots, aimed.peak)

    # Weights stay as they are exported, so they have to hold at the peak.
    decision = Decision(searched(aims), getattr(aims, aim), aims.peak)
    if world.log is None or planner.context.present is None:
        return decision
    earlier = Aims.of(world, planner.context, earlier=True)
    return decision._replace(blind=(searched(earlier), earlier))


class NextFrame:
    """A policy, once it has taken in all demand."""

    def __init__(self, world: World, context: Context, trial: Trial, policy: Policy) -> None:
        self._trial, self._policy = trial, policy
        past, self._frame, self._clock = _latest(world, context, trial)
        self.recalled = functools.cache(lambda: policy.init(1, past))

    def decided(self, name: str, planner: Planner | None, peak: np.ndarray) -> Decision:
        """With a `planner`, amended for its targets and the cloud."""
        trial, policy, frame = self._trial, self._policy, self._frame
        stored = None if trial.first_stored is None else trial.first_stored[:1]
        with share_of_time(RECALLING):
            state = self.recalled()
        with share_of_time(1 - SEARCHING):
            state, chosen = policy.step(state, frame[None], stored, self._clock)
        trial.check(name, chosen, "the next frame")
        if planner and ((amended := planner.amended(chosen[0], frame, peak)) != chosen[0]).any():
            return Decision(amended, frame, frame)
        if policy.router:
            [routed] = trial.routed(chosen[:, None], frame[None], None, policy.router)
            return Decision(chosen[0], frame, frame, Shares.equal(chosen), routed)
        return Decision(chosen[0], frame, frame, policy.shares(state, frame[None], chosen))


def _latest(world: World, context: Context, trial: Trial) -> tuple[Any, np.ndarray, Any]:
    """The past, the frame that follows it, and the time of day [1] as that ends, if it is known.

    Of a log, the frame is the last one without a gap.
    """
    if world.log is None:
        last, day = trial.demand[-1], world.config.scenario.day_frames

        def past() -> np.ndarray:
            before = trial.pasts()[-1] if trial.pasts else context.past()
            return np.concatenate([before, last[:-1]])[None]

        return past, last[-1], (trial.time_of_day[-1:, -1] + 1 / day) % 1
    slots, edges = world.env.demand.slots, world.log.trace.stretches
    end = edges[1:][np.diff(edges) >= slots][-1]
    frame, log = world.log.trace.counts[end - slots : end].astype(np.float32), world.config.log
    times = world.log.time_of_day()
    clock = None if times is None else (times[[end - 1]] + log.slot_seconds / log.day_seconds) % 1
    return world.log.past([end - slots]), frame, clock
