"""The one loop that plays any policy, on episodes that are the same for all of them."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ttosc_jax.config.dynamics import Dynamics
from ttosc_jax.core.env import Conditions, Env, Router, by_router
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.objective import per_task
from ttosc_jax.core.shares import Shares
from ttosc_jax.evaluation.accounts import Accounts
from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.evaluation.tails import Tails
from ttosc_jax.evaluation.whole_tasks import WholeTasks
from ttosc_jax.planning.bounds.frames import frame_bounds
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.policies.heuristics import Present
from ttosc_jax.policies.interface import Policy
from ttosc_jax.routing.batches import route_slots
from ttosc_jax.routing.scheduler import summary
from ttosc_jax.scenarios.splits import Episodes
from ttosc_jax.support.budget import share_of_time
from ttosc_jax.support.programs import Brief
from ttosc_jax.support.thresholds import SCORED_ENTRIES

# The share of a time limit in which a policy takes in its history.
RECALLING = 0.4
_serving = Brief(jax.vmap(Env.serving, (None, 0, 0, 0)))
_by_router = Brief(jax.vmap(by_router, (None, None, 0, 0)))


class Played(NamedTuple):
    deployments: np.ndarray  # [episodes, scored frames, M, J]
    delay_s: np.ndarray  # [episodes]
    facts: dict[str, Any]  # further keys of the policy's row in results.json
    routed: list[Routed]  # if it was to be kept
    objective_s: np.ndarray  # [episodes] the delay, and any weighted charges
    shares: list[Shares | None]  # of each frame, if the routing was to be kept


class Trial:
    """Plays policies on fixed episodes, and bounds the delay that any policy could reach there.

    Episodes start with the images of `present`; without it, with a policy's first choice.
    """

    def __init__(
        self,
        env: Env,
        episodes: Episodes,
        cells: Sequence[str],
        dynamics: Dynamics,
        seed: int,
        present: np.ndarray | None = None,
        pasts: Callable[[Episodes], np.ndarray] | None = None,
        limits: Limits | None = None,
    ) -> None:
        kept = episodes.demand[:, 1:].any((1, 2, 3, 4))
        if not kept.any():
            raise InputError("The demand to score has no tasks. Raise users or eval_episodes.")
        episodes = jax.tree.map(lambda x: x[kept], episodes)
        self.demand, self.conditions, _, self.time_of_day = episodes
        # In a log, a policy with a memory recalls all that came before each episode.
        self.pasts = functools.cache(lambda: pasts(episodes)) if pasts else None
        self.env, self.cells, self._dynamics, self._seed = env, cells, dynamics, seed
        self._present, self._limits = present, limits
        images = np.full(self.demand[:, 0, 0].shape, 1 if present is None else present, np.float32)
        self.first_stored = images if env.downloads else None
        if dynamics.outages and self.conditions.up[:, 1:].all():
            warnings.warn(
                f"No outage of {dynamics.outages} touches a scored frame. Those lie in the log's "
                "later part, or after each episode's first frame; --eval-frames scores more.",
                stacklevel=1,
            )

    def play(self, name: str, policy: Policy, *, keep: bool = False) -> Played:
        """With `keep`, also the routing of every frame."""
        with share_of_time(RECALLING):
            state, stored = policy.init(len(self.demand), self.pasts), self.first_stored
        deployments, seconds, scores, pulled, kept, splits = [], [], list[Any](), [], [], []
        tallies, accounts = self._tallies(), self.env.meters and Accounts(self.env.meters)
        for frame in range(1, self.demand.shape[1]):
            shown = self.demand[:, frame if policy.clairvoyant else frame - 1]
            clock = None if self.time_of_day is None else self.time_of_day[:, frame]
            start = time.perf_counter()
            with share_of_time(1 / (self.demand.shape[1] - frame)):
                state, deployment = policy.step(state, shown, stored, clock)
            shares = policy.shares(state, shown, deployment)
            seconds.append(time.perf_counter() - start)
            if not isinstance(policy, Present):
                self.check(name, deployment, f"frame {frame}")
            deployments.append(deployment)
            demand, conditions = jax.tree.map(
                lambda x, t=frame: x[:, t], (self.demand, self.conditions)
            )
            serving, parts = self._serving(deployment, conditions, stored), []
            for routed in self.routed(
                serving[0], demand, conditions.factors, policy.router, shares
            ):
                parts.append([routed.played.delay, *routed.best[1:4]])
                kept += [routed] * keep
                for tally in filter(None, (*tallies.values(), accounts)):
                    tally.add(routed)
            scores.append(np.concatenate(parts, 1).reshape(4, *demand.shape[:2]))
            splits += [shares] * keep
            if stored is not None:
                left, stored = stored * deployment, serving[1]
                pulled.append(((stored - left) @ self.env.network.service_gb).sum(1))
            if accounts:
                accounts.end_frame(deployment, pulled[-1] if pulled else self._new_gb(deployments))
        delay_s, optimal_s, gap_s, converged = np.stack(scores, 2)
        delay_s, optimal_s = self._by_episode(delay_s), self._by_episode(optimal_s)
        comparable = policy.router and optimal_s.any()
        facts = {
            # The first decision includes compiling.
            "decision_s": float(np.median(seconds[1:])) / len(delay_s) if seconds[1:] else None,
            "max_gap_s": None if policy.router else float(gap_s.max()),
            "routing_excess": float(delay_s.sum() / optimal_s.sum() - 1) if comparable else None,
            "capped_slots": 0 if policy.router else int((converged == 0).sum()),
            **({"pulled_gb": float(np.mean(pulled))} if pulled else {}),
            **{name: tally.summary() for name, tally in tallies.items()},
        }
        objective_s = delay_s
        if accounts:
            delay_s, objective_s, spent = accounts.summary(self.demand[:, 1:].sum((3, 4)))
            facts |= spent
        return Played(np.stack(deployments, 1), delay_s, facts, kept, objective_s, splits)

    def _tallies(self) -> dict[str, Any]:
        """What looks at every flow, by its key in the results."""
        tallies, deadline_s = dict[str, Any](), self._dynamics.deadline_s
        if self._dynamics.whole_tasks:
            tallies["whole_tasks"] = WholeTasks(self._seed, deadline_s)
        if self.env.checked.slot_seconds:
            tallies["queues"] = Tails(deadline_s)
        return tallies

    def _new_gb(self, deployments: list[np.ndarray]) -> np.ndarray:
        """[E] what the last of them pulls, where that takes no time."""
        first = deployments[0] if self._present is None else self._present
        new = deployments[-1] & ~[first, *deployments][-2]
        return (new @ self.env.network.service_gb).sum(1)

    def _serving(self, deployments: Any, conditions: Conditions, stored: Any) -> tuple[Any, Any]:
        if not self.env.has_options:
            return deployments[:, None], None
        # Without what only draws frames, one compiled program serves any demand.
        unused: Any = dict.fromkeys(["demand", "outages", "rate_spread", "clock"]) | {"frames": 0}
        env = dataclasses.replace(self.env, **unused)
        return jax.device_get(_serving(env, deployments, conditions.up, stored))

    def routed(
        self,
        serving: Any,
        frames: np.ndarray,
        factors: Any = None,
        router: Router | None = None,
        shares: Shares | None = None,
    ) -> Iterator[Routed]:
        """`frames` [E, K, M, J] in batches, over what is `serving` [E, K or 1, M, J].

        `shares` are [E, M, J].
        """
        env, entries = self.env, frames[0].size * len(self.cells)
        size = max(1, SCORED_ENTRIES // entries) if factors is None else 1
        for start in range(0, len(frames), size):
            held, demand = serving[start : start + size], frames[start : start + size]
            varied = Conditions(factors=None if factors is None else factors[start])
            system, shape = env.system_under(varied), demand.shape
            slots = [np.broadcast_to(x, shape).reshape(-1, *shape[2:]) for x in (held, demand)]
            split = None
            if shares:
                each_slot = (x[start : start + size].repeat(shape[1], 0) for x in shares)
                split = Shares(*each_slot).among(slots[0])
            solved = route_slots(system, slots[0], slots[1], split)
            played = best = summary(solved, slots[1])
            if router:
                played = _by_router(
                    router, system, held if held.shape[1] > 1 else held[:, 0], demand
                )
                played = jax.tree.map(lambda x: np.concatenate(np.asarray(x)), played)
            routed = Routed(system, slots[0], slots[1], best, played, split)
            if router and system.split.pool:  # a router reckons with equal shares
                flows = routed.flows
                spent_s = np.bincount(
                    flows.slot, flows.tasks * routed.delay_s(flows), len(best.gap)
                )
                delay_s = per_task(spent_s, slots[1].sum((1, 2)))
                routed = routed._replace(played=played._replace(delay=delay_s))
            yield routed

    def bound_s(self, steps: int) -> np.ndarray:
        """[episodes] what no policy can beat."""
        env, frames, factors = self.env, self.demand[:, 1:], self.conditions.factors
        # Where what serves may change in any slot, each is bounded alone, with all servers up.
        # No rule holds for that, only for what is deployed.
        changing = env.downloads or env.outages
        parts = frames[:, :, :, None] if changing else frames[:, :, None]
        limits = None if changing else self._limits
        if factors is None:
            return self._by_episode(frame_bounds(env.system, parts, steps, limits))
        bounds = np.zeros(parts.shape[:3])
        for at in np.ndindex(frames.shape[:2]):
            varied = env.system_under(Conditions(factors=factors[:, 1:][at]))
            bounds[at] = frame_bounds(varied, parts[at], steps, limits)
        return self._by_episode(bounds)

    def _by_episode(self, delay_s: np.ndarray) -> np.ndarray:
        busy = self.demand[:, 1:].any((3, 4))
        return (delay_s * busy).sum((1, 2), dtype=float) / busy.sum((1, 2))

    def check(self, name: str, deployment: np.ndarray, when: str) -> None:
        network = self.env.network
        for episode, held in enumerate(deployment):
            for rule in self._limits.broken(held)[:1] if self._limits else ():
                raise InputError(
                    f"Policy {name!r} breaks a rule: {rule} (episode {episode}, {when})."
                )
        for episode, server in np.argwhere(~network.fits(deployment))[:1]:
            raise InputError(
                f"Policy {name!r} puts {deployment[episode, server] @ network.service_gb:.7g} GB "
                f"on server {self.cells[server]!r}, which holds "
                f"{network.storage_gb[server]:.7g} GB (episode {episode}, {when})."
            )
