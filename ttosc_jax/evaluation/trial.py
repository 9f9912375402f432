"""The one loop that plays any policy, on episodes that are the same for all of them."""

import dataclasses
import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from ttosc_jax.config.dynamics import Dynamics
from ttosc_jax.env.episode import Conditions, Env, Router, Step
from ttosc_jax.env.splits import Episodes, SplitLog
from ttosc_jax.evaluation.whole_tasks import WholeTasks
from ttosc_jax.policies.interface import Policy
from ttosc_jax.solvers.bounds.lagrangian import frame_bounds, most_services
from ttosc_jax.solvers.bounds.pooled import pooled_lower_bound
from ttosc_jax.support.errors import InputError

# Routing entries scored at once.
BATCH_ELEMENTS = 2**24
# If a step of the bound would work on more entries than this, the pooled bound takes its place.
BOUND_ELEMENTS = 2**27

_play = jax.jit(jax.vmap(Env.play, (None, 0, 0, 0, 0, None)))


class Played(NamedTuple):
    deployments: np.ndarray  # [episodes, scored frames, M, J]
    delay_s: np.ndarray  # [episodes]
    facts: dict[str, Any]  # further keys of the policy's row in results.json


class Trial:
    """Episodes start with the images of `present`; without it, with a policy's first choice."""

    def __init__(
        self,
        env: Env,
        episodes: Episodes,
        cells: Sequence[str],
        dynamics: Dynamics,
        seed: int,
        present: np.ndarray | None = None,
        log: SplitLog | None = None,
    ) -> None:
        kept = episodes.demand[:, 1:].any((1, 2, 3, 4))
        if not kept.any():
            raise InputError("The demand to score has no tasks. Raise users or eval_episodes.")
        self.demand, self.conditions, starts = jax.tree.map(lambda x: x[kept], episodes)
        # In a log, a policy with a memory recalls all that came before each episode.
        self._past = log.past(starts) if log else None
        self.env, self.cells, self._dynamics, self._seed = env, cells, dynamics, seed
        images = np.full(self.demand[:, 0, 0].shape, 1 if present is None else present, np.float32)
        self.first_stored = images if env.downloads else None
        if dynamics.outages and self.conditions.up[:, 1:].all():
            warnings.warn(
                f"No outage of {dynamics.outages} touches a scored frame. Those lie in the log's "
                "later part, or after each episode's first frame; --eval-frames scores more.",
                stacklevel=1,
            )

    def play(self, name: str, policy: Policy) -> Played:
        state, stored = policy.init(len(self.demand), self._past), self.first_stored
        deployments, seconds, scores, pulled = [], [], list[Any](), []
        tally = (
            WholeTasks(self._seed, self._dynamics.deadline_s)
            if self._dynamics.whole_tasks
            else None
        )
        for frame in range(1, self.demand.shape[1]):
            shown = self.demand[:, frame if policy.clairvoyant else frame - 1]
            start = time.perf_counter()
            state, deployment = policy.step(state, shown, stored)
            seconds.append(time.perf_counter() - start)
            self.check_storage(name, deployment, f"frame {frame}")
            deployments.append(deployment)
            demand, conditions = jax.tree.map(
                lambda x, t=frame: x[:, t], (self.demand, self.conditions)
            )
            parts, images = [], []
            for best, step, after in self.routed(
                deployment, demand, conditions, stored, policy.router
            ):
                parts.append([step.schedule.delay, *best.schedule[1:4]])
                images.append(after)
                if tally:
                    tally.add(self.env, step)
            scores.append(np.concatenate(parts, 1))
            if stored is not None:
                kept, stored = stored * deployment, np.concatenate(images)
                pulled.append(((stored - kept) @ self.env.network.service_gb).sum(1).mean())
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
            **({"whole_tasks": tally.summary()} if tally else {}),
        }
        return Played(np.stack(deployments, 1), delay_s, facts)

    @property
    def batch_size(self) -> int:
        """The episodes that are routed at once."""
        entries = self.demand[0, 0].size * len(self.cells)
        return min(len(self.demand), max(1, BATCH_ELEMENTS // entries))

    def routed(
        self,
        deployments: Any,
        frames: Any,
        conditions: Conditions = Conditions(),  # noqa: B008
        stored: Any = None,
        router: Router | None = None,
    ) -> Iterator[tuple[Step, Step, Any]]:
        """In batches: each frame under the scheduler and under `router`, and the images after."""
        # Without what only draws frames, one compiled program serves any demand.
        env = dataclasses.replace(self.env, demand=None, frames=0, outages=None, rate_spread=None)  # type: ignore[arg-type]
        for start in range(0, len(frames), self.batch_size):
            rows = slice(start, start + self.batch_size)
            batch = jax.tree.map(lambda x, r=rows: x[r], (deployments, frames, conditions, stored))
            best, after = jax.device_get(_play(env, *batch, None))
            yield best, jax.device_get(_play(env, *batch, router)[0]) if router else best, after

    def bound_s(self, steps: int) -> np.ndarray:
        """[episodes] what no policy can beat."""
        env, frames, factors = self.env, self.demand[:, 1:], self.conditions.factors
        # Where what serves may change in any slot, each is bounded alone, with all servers up.
        parts = frames[:, :, :, None] if env.downloads or env.outages else frames[:, :, None]
        exact = frames[0, 0].size * len(self.cells) * most_services(env.network) <= BOUND_ELEMENTS
        if exact and factors is None:
            return self._by_episode(np.asarray(frame_bounds(env.system, parts, steps)))
        bounds, bound = np.zeros(parts.shape[:3]), frame_bounds if exact else pooled_lower_bound
        for at in np.ndindex(frames.shape[:2]):
            own = Conditions(factors=None if factors is None else factors[:, 1:][at])
            bounds[at] = [bound(env.system_under(own), part, steps) for part in parts[at]]
        return self._by_episode(bounds)

    def _by_episode(self, delay_s: np.ndarray) -> np.ndarray:
        busy = self.demand[:, 1:].any((3, 4))
        return (delay_s * busy).sum((1, 2), dtype=float) / busy.sum((1, 2))

    def check_storage(self, name: str, deployment: np.ndarray, when: str) -> None:
        network = self.env.network
        for episode, server in np.argwhere(~network.fits(deployment))[:1]:
            raise InputError(
                f"Policy {name!r} puts {deployment[episode, server] @ network.service_gb:.7g} GB "
                f"on server {self.cells[server]!r}, which holds "
                f"{network.storage_gb[server]:.7g} GB (episode {episode}, {when})."
            )
