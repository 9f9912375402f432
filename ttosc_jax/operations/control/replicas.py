"""How a deployment changes while it serves: a little at a time, healthy first, drained last."""

from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.core.env import Env
from ttosc_jax.core.network import Network
from ttosc_jax.core.objective import per_task
from ttosc_jax.core.shares import Shares
from ttosc_jax.routing.batches import route_slots
from ttosc_jax.routing.pooled.weights import best_weights

# A new replica counts as dead if it has not answered so many frames after its download. A dead one
# is given up so many frames after that, and then its place may be tried again.
STARTING_FRAMES, DEAD_FRAMES = 3, 12


class Replicas(NamedTuple):
    """[M, J]"""

    wanted: np.ndarray
    running: np.ndarray  # asked of whoever starts them, and so taking up storage
    serving: np.ndarray
    idle_since: np.ndarray  # when the proxies were known to send it nothing more, or infinity
    dead: np.ndarray  # it stays listed in case it is restarted, until its room is needed
    failing_since: np.ndarray  # the slot, or infinity

    @classmethod
    def of(cls, present: np.ndarray) -> "Replicas":
        none, never = present & False, np.full(present.shape, np.inf)
        return cls(present, present, none, never, none, never)

    @property
    def are_changing(self) -> bool:
        return bool(((self.running | self.wanted) & ~self.serving & ~self.dead).any())

    def checked(
        self, healthy: np.ndarray, alive: np.ndarray, slot: int, frame: int, download: float
    ) -> "Replicas":
        """After a round of checks, in which the sites that are `alive` [M] gave some answer.

        A `frame` and the longest `download` take so many slots.
        """
        failing = (self.running & self.wanted | self.dead) & ~healthy
        since = np.where(failing, self.failing_since.clip(max=slot), np.inf)
        overdue = (slot - since - download) / frame - STARTING_FRAMES
        # If none answers, it may be the controller that cannot reach them.
        dead = failing & (self.serving | self.dead | (overdue >= 0) & healthy.any())
        # On a silent site, only a dead replica's return can tell that the site is back.
        is_kept = self.wanted | (overdue < DEAD_FRAMES) | (self.running & ~alive[:, None])
        return self._replace(dead=dead & is_kept, failing_since=since)

    def barred(self, healthy: np.ndarray, down: np.ndarray) -> np.ndarray:
        """[M, J] the dead, and all on a site that is `down` [M] or where all that ran has died.

        A site on which nothing has come up yet keeps what it was given, and gets no more.
        """
        silent: Any = self.running.any(1) & ~healthy.any(1)
        down = down | silent & (self.dead & self.running).any(1)
        return self.dead | down[:, None] | silent[:, None] & healthy.any() & ~self.wanted

    def advanced(
        self, network: Network, healthy: np.ndarray, drained: np.ndarray, leaving: np.ndarray
    ) -> "Replicas":
        """One that is `drained` is removed, and a dead one if it is in the way."""
        running = self.running & ~self.dead & (self.wanted | ~drained)
        for candidates in (self.wanted & ~running, self.dead & self.running & ~leaving):
            for site, service in np.argwhere(candidates):
                running[site, service] = True
                running[site, service] = network.fits(running)[site]
        return self._replace(
            running=running,
            serving=self.running & self.wanted & healthy,
            idle_since=np.where(running & ~self.wanted, self.idle_since, np.inf),
        )

    def published(self, now: float) -> "Replicas":
        leaving = self.running & ~self.wanted & ~self.serving
        return self._replace(idle_since=np.where(leaving, self.idle_since.clip(max=now), np.inf))


def limited(
    network: Network, present: np.ndarray, chosen: np.ndarray, frame: np.ndarray, most: int
) -> np.ndarray:
    """At most `most` starts and removals toward `chosen`: first where tasks lack replicas most."""
    if (present != chosen).sum() <= most:
        return chosen
    found, tasks = present.copy(), frame.sum((0, 1)) + 1e-9

    def by_need(pairs: np.ndarray, offset: float) -> list[list[int]]:
        need = tasks / (found.sum(0) + offset)
        return sorted(np.argwhere(pairs).tolist(), key=lambda at: need[at[1]])

    untried = chosen & ~present
    while untried.any() and (found != present).sum() < most:
        site, service = by_need(untried, 0.1)[-1]
        trial, untried[site, service] = found.copy(), False
        trial[site, service] = True
        for at, leaving in by_need(found & ~chosen, -0.9 + (found.sum(0) == 0)):
            if at == site and not network.fits(trial)[site]:
                trial[site, leaving] = False
        found = trial if (trial != present).sum() <= most else found
    # If no start is within the limit, this makes room for one in the next frame.
    for site, service in by_need(found & ~chosen, 0.1)[: most - (found != present).sum()]:
        found[site, service] = False
    return found


def pays(
    env: Env, present: Any, chosen: Any, frame: np.ndarray, weights: Any, upset: float
) -> bool:
    """Whether a change gains more than it loses while only the replicas in common serve.

    `weights` [K, J] are what a task-second of the `frame` counts.
    `upset` is that time, over the time for which the new deployment is expected to last.
    """
    held, system = np.stack([present, chosen, present & chosen]), env.system
    if system.split.shares_cores:
        counts = per_task((frame.sum(1) * weights).sum(1), frame.sum((1, 2)))
        found = best_weights(system, held, np.stack([frame] * 3), counts + 1e-30)
        each_s = found.objective_s * (counts @ frame.sum((1, 2)))
    else:
        slots, each = np.concatenate([frame] * 3), held.repeat(len(frame), 0)
        cost = route_slots(system, each, slots, Shares.equal(each)).cost
        each_s = (cost.reshape(3, *weights.shape) * weights).sum((1, 2))
    if (holding_s := system.holding_s(weights)) is not None:
        each_s += (held * holding_s).sum((1, 2))
    return bool(each_s[0] - each_s[1] > upset * max(each_s[2] - each_s[0], 0))
