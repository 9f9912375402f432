"""All that a deployment has to keep: storage, memory and the user's `Rules`, as full arrays."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ttosc_jax.core.errors import check_type
from ttosc_jax.core.network import Network
from ttosc_jax.core.storage import Storage
from ttosc_jax.model.rules import Rules
from ttosc_jax.planning.placement.feasibility import broken_rules, nearest_feasible

Names = tuple[Sequence[str] | None, Sequence[str] | None]  # of the cells and of the services
# The kinds of rule, by the names that users give them.
KINDS = ("memory_gb", "pinned", "forbidden", "min_replicas", "max_replicas", "max_changes")


class Limits:
    """Rules that cannot all hold are refused here, with the few that conflict."""

    def __init__(
        self, network: Network, rules: Rules | None = None, names: Names | None = None
    ) -> None:
        if rules is not None:
            check_type("rules", rules, Rules)
        self.network, self.rules = network, (rules := (rules or Rules()).on(network))
        self.names = names or (network.cells, network.services)
        cells, services = shape = (network.num_cells, network.num_services)
        self.storage, self.memory = Storage.of(network), Storage.of_memory(network)
        self.pinned, self.forbidden = (
            np.zeros(shape, bool) if x is None else x for x in (rules.pinned, rules.forbidden)
        )
        self.least = np.zeros(services) if rules.min_replicas is None else rules.min_replicas
        self.most = np.full(services, np.inf) if rules.max_replicas is None else rules.max_replicas
        self.today = None if rules.max_changes is None else rules.today
        self.max_changes = np.inf if rules.max_changes is None else rules.max_changes
        given = (
            self.memory is not None,
            self.pinned.any(),
            self.forbidden.any(),
            self.least.any(),
            (self.most < cells).any(),
            self.today is not None,
        )
        self.kinds = tuple(kind for kind, has in zip(KINDS, given, strict=True) if has)
        self.counts_replicas = given[3] or given[4]
        self._rooms = [x for x in (self.storage, self.memory) if x is not None]
        self._feasible = np.zeros(shape, bool)
        if self.kinds:
            start = self._repaired(self._feasible if self.today is None else self.today)
            kept = self.are_kept(start)
            self._feasible = start if kept else nearest_feasible(self, start)

    def without(self, *kinds: str) -> "Limits":
        network = self.network
        if "memory_gb" in kinds:
            network = dataclasses.replace(network, memory_gb=None, service_memory_gb=None)
        rules = dataclasses.replace(self.rules, **{k: None for k in kinds if k != "memory_gb"})
        return Limits(network, rules, self.names)

    @functools.cached_property
    def allowed(self) -> np.ndarray:
        """[M, J] whether the service may be on the server, and fits it alone."""
        fits = [x.sizes <= x.capacity[:, None] for x in self._rooms]
        return np.all(fits, 0) & ~self.forbidden & (self.most > 0)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """[M] no server can hold more services."""
        fits = [
            np.sort(np.where(self.allowed, x.sizes, np.inf), 1).cumsum(1) <= x.capacity[:, None]
            for x in self._rooms
        ]
        return np.all(fits, 0).sum(1)

    def resources(self, server: int) -> tuple[np.ndarray, np.ndarray]:
        """What each service uses [R, J] of the server's room [R], in whole units."""
        uses, room = zip(*((x.sizes[server], x.capacity[server]) for x in self._rooms), strict=True)
        return np.array(uses, float), np.array(room, float)

    def changes_left(self, held: np.ndarray, besides: int | None = None) -> float:
        """After those of `held`, not counting the server `besides`."""
        if self.today is None:
            return np.inf
        changes = held ^ self.today
        exempt = 0 if besides is None else np.count_nonzero(changes[besides])
        return float(self.max_changes - np.count_nonzero(changes) + exempt)

    def are_kept(self, held: np.ndarray) -> bool:
        replicas = held.sum(0)
        return bool(
            not self._overfull(held).any()
            and not (self.pinned & ~held | self.forbidden & held).any()
            and ((self.least <= replicas) & (replicas <= self.most)).all()
            and self.changes_left(held) >= 0
        )

    def broken(self, held: np.ndarray) -> list[str]:
        """The rules that `held` [M, J] breaks, in words."""
        return [] if self.are_kept(held) else broken_rules(self, held)

    def mended(self, held: np.ndarray) -> np.ndarray:
        """A deployment that keeps them all, and is like `held` [M, J] as far as that is simple."""
        if self.are_kept(held):
            return held
        repaired = self._repaired(held)
        return repaired if self.are_kept(repaired) else self._filled(self._feasible, held)

    def trimmed(self, held: np.ndarray) -> np.ndarray:
        """With what is pinned, and without what is forbidden, too many or too large."""
        held = held & self.allowed | self.pinned
        for service in np.flatnonzero(held.sum(0) > self.most):
            loose = np.flatnonzero(held[:, service] & ~self.pinned[:, service])
            held[loose[::-1][: int(held[:, service].sum() - self.most[service])], service] = False
        for server in np.flatnonzero(self._overfull(held)).tolist():
            self._make_room(held, server, self.pinned[server])
        return held

    def _filled(self, feasible: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """With each of the `wanted` replicas for which the rules leave room."""
        held, replicas, left = feasible.copy(), feasible.sum(0), self.changes_left(feasible)
        for server, service in np.argwhere(wanted & self.allowed & ~held).tolist():
            (uses, room) = self.resources(server)
            was_there = self.today is not None and self.today[server, service]
            fits = (uses @ held[server] + uses[:, service] <= room).all()
            if fits and replicas[service] < self.most[service] and (left > 0 or was_there):
                held[server, service], left = True, left + (1 if was_there else -1)
                replicas[service] += 1
        return held

    def _overfull(self, held: np.ndarray) -> np.ndarray:
        return np.any([(held * x.sizes).sum(1, np.int64) > x.capacity for x in self._rooms], 0)

    def _make_room(self, held: np.ndarray, server: int, kept: np.ndarray) -> None:
        """The services with the most replicas to spare go first."""
        (uses, room), loose = self.resources(server), np.flatnonzero(held[server] & ~kept)
        for service in loose[np.argsort(self.least[loose] - held[:, loose].sum(0))]:
            if (uses @ held[server] > room).any():
                held[server, service] = False

    def _repaired(self, held: np.ndarray) -> np.ndarray:
        """`trimmed`, with missing replicas where most is free. It may still break a rule."""
        held = self.trimmed(held)
        largest_first = np.argsort(-self.storage.sizes[0, self.least > 0])
        for service in np.flatnonzero(self.least)[largest_first]:
            if (missing := int(self.least[service] - held[:, service].sum())) <= 0:
                continue
            shares = [
                ((held * x.sizes).sum(1, float) + x.sizes[:, service]) / np.maximum(x.capacity, 1)
                for x in self._rooms
            ]
            hosts = np.flatnonzero(self.allowed[:, service] & ~held[:, service])
            for server in hosts[np.argsort(np.max(shares, 0)[hosts])[:missing]]:
                held[server, service] = True
                needed = held.sum(0) <= self.least
                self._make_room(held, server, self.pinned[server] | needed)
        return held
