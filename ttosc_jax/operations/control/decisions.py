"""What a controller wants to run: each frame's step of the policy, and repairs in between."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ttosc_jax.core.errors import InputError
from ttosc_jax.core.objective import task_weights
from ttosc_jax.core.shares import Shares
from ttosc_jax.operations.control import demand, replicas
from ttosc_jax.operations.control.memory import Memory
from ttosc_jax.operations.control.options import DRAIN_S, Options
from ttosc_jax.planning.allocation import USUAL, best_shares, hedged
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.planning.placement.planner import best_plans
from ttosc_jax.policies.forecast.periods import find_period
from ttosc_jax.policies.interface import named_policy
from ttosc_jax.runs.assembly import array_context
from ttosc_jax.runs.run import agents_of
from ttosc_jax.scenarios.world import World


class Decider:
    """For one network. `barred` [M, J] are the replicas that are dead, or on their way out."""

    def __init__(self, world: World, options: Options, say: Callable[[str], None]) -> None:
        self._world, self._options, self._say = world, options, say
        self._policy: Any = None
        self._period: int | None = None  # of the demand, in frames
        self._limits = self._latest = Limits(world.network, world.rules)
        self._system = array_context(world.config, world.env.system).system

    def limits(self, barred: np.ndarray) -> Limits:
        """No rule can keep a barred replica, and `min_replicas` gives way if it has to."""
        whole = self._limits
        forbidden = whole.forbidden | barred
        # This is asked every second, and new limits may take an integer program.
        if (forbidden != self._latest.forbidden).any():
            rules = dataclasses.replace(
                whole.rules, pinned=whole.pinned & ~barred, forbidden=forbidden
            )
            try:
                self._latest = Limits(whole.network, rules)
            except InputError:
                self._latest = Limits(whole.network, dataclasses.replace(rules, min_replicas=None))
        return self._latest

    def next_frame(self, now: Memory, limits: Limits, slot: int, history_end: int) -> Memory:
        frame, network, options = now.demand, self._world.network, self._options
        config, before = self._world.config, now.replicas.wanted
        end = now.frame_end or history_end or slot - len(frame)
        history = demand.leading_up(now.history, frame, round((slot - end) / len(frame)))
        clock = slot * config.log.slot_seconds / config.log.day_seconds % 1
        state = self._state_after(now, history)
        state, chosen = self._policy.step(state, frame, None, clock)
        foreseen = self._policy.foresight(jax.tree.map(lambda x: x[None], state))
        slots, weights, span = [x[0] for x in foreseen or ()] or (frame, task_weights(frame), 1)
        if (chosen & limits.forbidden).any():  # the policy knows nothing of what is barred
            chosen = self._searched(limits, limits.mended(before), slots, weights)
        most = options.max_changes if before.any() else chosen.size
        # A replica is listed in one slot, and found healthy in the next.
        drain_s = options.drain_seconds
        drain_s = min(DRAIN_S, 2 * config.log.slot_seconds) if drain_s is None else drain_s
        upset = drain_s / config.log.slot_seconds + 2
        upset /= len(frame) * config.dynamics.lookahead * span
        pays = replicas.pays(self._world.env, before, chosen, slots, weights, upset)
        tasks = slots * weights[:, None] if foreseen else frame
        wanted = replicas.limited(network, before, chosen, tasks, most * pays)
        if not limits.are_kept(wanted):
            start = limits.mended(before if before.any() else chosen)
            wanted = self._searched(limits, start, slots, weights, most)
        one = jax.tree.map(lambda x: x[None], (state, frame, wanted))
        self._say(
            f"Frame {now.frames + 1}: {frame.sum():,.0f} requests; {_changes(before, wanted)}, "
            f"{(wanted != chosen).sum()} put off."
        )
        return _wanting(now, wanted, self._policy.shares(*one))._replace(
            policy=options.policy,
            frame_end=slot,
            history=np.concatenate([history, frame[None]]),
            frames=now.frames + 1,
            state=[np.asarray(leaf) for leaf in jax.tree.leaves(state)],
        )

    def repaired(self, now: Memory, limits: Limits) -> Memory:
        """Within the `limits` again, with `max_changes` changes and one for each that had to go."""
        before, frame, shares = now.replicas.wanted, now.demand, None
        wanted, most = limits.mended(before), self._options.max_changes
        if frame.any() and most:
            weights = task_weights(frame)
            wanted = self._searched(limits, wanted, frame, weights, most + (before > wanted).sum())
            if self._system.split:
                given = (wanted[None], frame[None], weights[None])
                shares = hedged(best_shares(self._system, *given, USUAL), wanted[None])
        self._say(f"Planning again: {_changes(before, wanted)}.")
        return _wanting(now, wanted, shares)

    def _searched(
        self, limits: Limits, start: Any, slots: Any, weights: Any, most: int | None = None
    ) -> np.ndarray:
        """The best deployment within `most` changes of a `start` that keeps the limits."""
        if most is not None:
            rules = dataclasses.replace(limits.rules, today=start, max_changes=int(most))
            limits = Limits(limits.network, rules)
        rounds = self._world.config.evaluation.planner_rounds
        given = (slots[None], start[None, None], jax.random.key(0), rounds)
        return np.asarray(best_plans(self._system, limits, *given, weights=weights[None])[0])

    def _state_after(self, now: Memory, history: np.ndarray) -> Any:
        """The policy's. That is made anew when it would find another cycle in the history."""
        options, world = self._options, self._world
        held = now.replicas.wanted
        held = held if world.network.fits(held).all() else self._limits.trimmed(held)
        if self._policy is None:
            self._say("Compiling the policy ...")
        if self._policy is None or self._policy.finds_cycles:
            period = (found := find_period(history)) and found.frames
            if self._policy is None or period != self._period:
                given = (history, held if held.any() else None, world.rules)
                context = array_context(world.config, world.env.system, *given)
                run, name = options.run, options.policy
                self._policy = agents_of(run, context) if run else named_policy(name, context)
                if self._policy.finds_cycles and period != self._period:
                    self._say(
                        f"Demand repeats every {period} frames, so the plan looks ahead."
                        if period
                        else "Demand no longer repeats."
                    )
                self._period = period
        leaves, form = jax.tree.flatten(self._policy.init())
        if now.policy != options.policy and now.state:
            self._say(f"The memory is of another policy, so {options.policy} starts anew.")
        elif [x.shape for x in now.state] == [x.shape for x in leaves]:
            leaves = now.state
        return jax.tree.unflatten(form, leaves)._replace(deployment=held)


def _wanting(now: Memory, wanted: np.ndarray, shares: Shares | None) -> Memory:
    both = np.concatenate(shares or Shares.equal(wanted[None]), dtype=np.float32)
    # A replica that drains keeps its share, or an orchestrator would restart it.
    kept = np.where(wanted, both, now.shares)
    return now._replace(replicas=now.replicas._replace(wanted=wanted), shares=kept)


def _changes(before: np.ndarray, wanted: np.ndarray) -> str:
    return f"{(wanted > before).sum()} to start, {(wanted < before).sum()} to remove"
