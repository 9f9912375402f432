"""The controller. Each frame it reads its tables and steps the policy, each slot it reads demand
and routes, and all the while it watches the replicas.
"""

import contextlib
import dataclasses
import json
import math
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ttosc_jax.core.errors import InputError, explain, some
from ttosc_jax.operations.control import demand, health, memory, tables
from ttosc_jax.operations.control.decisions import Decider
from ttosc_jax.operations.control.options import DRAIN_S, Options
from ttosc_jax.operations.control.publishing import proxies_of, publish
from ttosc_jax.operations.control.start import Start, started
from ttosc_jax.operations.export.routes import UNKNOWN, Target
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.runs.folder import locked
from ttosc_jax.support.budget import Budget, within
from ttosc_jax.support.labels import label
from ttosc_jax.support.runtime import numerics

# A replica often drains or comes up at once, so after each step of a change the pause between two
# looks starts short, and then grows.
WATCH_S, SHORTEST_S, GROWTH = 1, 0.04, 1.25


@numerics()
def control(options: Options, target: Target, out: Path, say: Callable[[str], None]) -> None:
    """Until it is interrupted, or has decided `options.frames` more frames."""
    start = started(options, target, out, say)
    out.mkdir(parents=True, exist_ok=True)
    with locked(out):
        # Another controller may have written it since.
        if (kept := memory.load(out)) and kept.frames != start.memory.frames:
            start = start._replace(memory=kept)
        controller = Controller(start, options, out, say)
        slot_s, first = options.config.log.slot_seconds, controller.memory.frames
        while True:
            controller.tick(slot := math.floor(time.time() / slot_s))
            if options.frames and controller.memory.frames >= first + options.frames:
                return
            pause_s = SHORTEST_S if controller.memory.replicas.are_changing else WATCH_S
            while (left_s := (slot + 1) * slot_s - time.time()) > 2 * pause_s:
                time.sleep(pause_s)
                pause_s = SHORTEST_S if controller.watch(slot) else min(GROWTH * pause_s, WATCH_S)
            time.sleep(max(0, left_s))


def _as_written(out: Path, setup: tables.Setup) -> tuple[bool, str | None]:
    """Whether services go by path, and the namespace, which is "" for manifests without one."""
    by_path, namespace = False, setup.target.for_sites(setup.world.cells).namespace
    with contextlib.suppress(OSError, ValueError, LookupError):
        by_path = "by_path" in json.loads((out / "plan.json").read_bytes())["network"]
        written = json.loads((out / "export.json").read_bytes()).get("namespace", "")
        namespace = setup.target.namespace or written
    return by_path, namespace


class Controller:
    def __init__(
        self, start: Start, options: Options, out: Path, say: Callable[[str], None]
    ) -> None:
        self.memory, self._history_end = start.memory, start.history_end
        self._options, self._out, self._say = options, out, say
        self._troubles: dict[str, str] = {}
        self._seen = self.memory.tables  # the last that were tried, good or not
        self._resumed = True
        # What an earlier controller wrote here stays, even if the sites or the metrics change.
        self._by_path, self._namespace = _as_written(out, start.setup)
        self._processes: dict[int, str] = {}  # of the proxies, as they were first seen
        self._adopt(start.setup)

    def tick(self, slot: int) -> None:
        """At the beginning of that slot of the Unix epoch."""
        is_due = not 0 <= slot - self.memory.frame_end < len(self.memory.demand)
        if is_due or self._resumed:
            self._read_tables()
        self._resumed = False
        if self._coming and not (self.memory.replicas.running & self._leaving()).any():
            self.memory = self.memory._replace(tables=self._coming[1])
            self._adopt(self._coming[0])
            self._say("The changed tables are in force.")
        saved, is_due = self.memory, self._read_demand(slot) and is_due
        healthy, limits = self._checked(slot)
        with within(Budget(self._options.time_limit)):
            self._repair(limits)
            if is_due:
                self.memory = self._decider.next_frame(self.memory, limits, slot, self._history_end)
        self._advance(healthy)
        self._publish(saved)

    def watch(self, slot: int) -> bool:
        """Within that slot: act on any replica that has died, come up or drained, and say so."""
        saved = self.memory
        healthy, limits = self._checked(slot)
        with within(Budget(self._options.time_limit)):
            self._repair(limits)
        self._advance(healthy)
        if changed := not all(map(np.array_equal, saved.replicas, self.memory.replicas)):
            self._publish(saved)
        return changed and self.memory is not saved

    def _adopt(self, setup: tables.Setup) -> None:
        setup = tables.by_path(setup) if self._by_path else setup
        target = dataclasses.replace(setup.target, namespace=self._namespace)
        self._setup, world = setup._replace(target=target), setup.world
        self._coming: tuple[tables.Setup, dict[str, bytes]] | None = None
        self._had_proxy = np.zeros(len(world.cells), bool)
        self._probed: tuple[int | None, np.ndarray] = (None, self._had_proxy)
        self._decider = Decider(world, self._options, self._say)
        self.memory = self.memory.renamed(world.cells, world.services)

    def _read_tables(self) -> None:
        now = tables.contents(self._options, self._setup.target)
        if now == self._seen:
            return
        self._seen = now
        try:
            # Python shows a warning only once, but the operator has just changed the file.
            with warnings.catch_warnings(action="always"):
                self._coming = tables.reread(self._options, self._setup.target, self.memory), now
        except InputError as error:
            self._report("tables", f"Warning: keeping the last good tables. {error}")
        else:
            self._report("tables", None)
            if (self.memory.replicas.running & self._leaving()).any():
                self._say("The changed tables wait until what they leave out is drained.")

    def _leaving(self) -> np.ndarray:
        """[M, J] the sites and services that the coming tables no longer have."""
        now, then = self._setup.world, (self._coming[0] if self._coming else self._setup).world
        return ~np.isin(now.cells, then.cells)[:, None] | ~np.isin(now.services, then.services)

    def _read_demand(self, slot: int) -> bool:
        world, options = self._setup.world, self._options
        try:
            frame, trace = demand.frame_before(options.config, world.inventory, slot)
            frame, silent = demand.bridged(frame * np.float32(options.scale), self.memory.demand)
        except InputError as error:
            self._report("metrics", f"Keeping the last good plan: {error}")
            return False
        self._report("metrics", None)
        strangers = trace.other_services
        if trace.by_path and not self._by_path:
            self._by_path, self._setup = True, tables.by_path(self._setup)
        names = [world.cells[site] for site in silent]
        self._report("sites", f"No metrics from {names}: using their last." if names else None)
        others = ", ".join(sorted("other hosts" if x == UNKNOWN else repr(x) for x in strangers))
        unknown = f"Requests for {others} are not planned for, and go to the cloud."
        self._report("unknown services", unknown if strangers else None)
        self.memory = self.memory._replace(demand=frame)
        return True

    def _checked(self, slot: int) -> tuple[np.ndarray, Limits]:
        """Which replicas are healthy, and the limits that leave out the dead."""
        (world, target), before = self._setup, self.memory.replicas
        proxies = proxies_of(self._setup, self._out)
        healthy, answered = health.survey(world, target, proxies, before.running, before.serving)
        download = np.max(world.env.downloads.slots) if world.env.downloads else 0
        alive = healthy.any(1) | answered
        now = before.checked(healthy, alive, slot, len(self.memory.demand), float(download))
        barred = now.barred(healthy, self._down(slot, alive, answered))
        limits = self._decider.limits(barred | self._leaving())
        # One that answers again is running anyway. The next frame decides whether it stays.
        revived = now.wanted | (before.dead & healthy)
        now = now._replace(wanted=revived) if limits.are_kept(revived) else now
        self.memory = self.memory._replace(replicas=now)
        for topic, text, pairs in (
            ("dead replicas", "No answer from", now.dead),
            ("replicas", "Waiting for", now.running & now.wanted & ~healthy & ~now.dead),
        ):
            names = [f"{world.services[j]!r} at {world.cells[m]!r}" for m, j in np.argwhere(pairs)]
            trouble = f"{text} {len(names)} replica(s): {some(names, 5, str)}"
            self._report(topic, trouble if names else None)
        sites = [world.cells[m] for m in np.flatnonzero(barred.all(1))]
        self._report("dead sites", f"Nothing is placed on {sites} for now." if sites else None)
        return healthy, limits

    def _down(self, slot: int, alive: np.ndarray, answered: np.ndarray) -> np.ndarray:
        """[M] whose proxy or machine has gone, or whose outage begins within a frame."""
        (world, target), slot_s = self._setup, self._options.config.log.slot_seconds
        if self._probed[0] != slot:
            self._probed = slot, health.unreachable(world, target, ~alive)
        self._had_proxy |= answered
        down = ~alive & (self._had_proxy | self._probed[1])
        for site, start_s, end_s in (
            () if world.inventory.outages is None else world.inventory.outages
        ):
            down[int(site)] |= start_s / slot_s - len(self.memory.demand) <= slot < end_s / slot_s
        return down

    def _repair(self, limits: Limits) -> None:
        wanted = self.memory.replicas.wanted
        if wanted.any() and not limits.are_kept(wanted):
            self.memory = self._decider.repaired(self.memory, limits)

    def _advance(self, healthy: np.ndarray) -> None:
        now, given_s = self.memory.replicas, self._options.drain_seconds
        drained = now.idle_since <= time.time() - (DRAIN_S if given_s is None else given_s)
        if given_s is None and ((now.idle_since < np.inf).any() or not self._processes):
            drained |= (now.idle_since < np.inf) & self._unused()
        now = now.advanced(self._setup.world.network, healthy, drained, self._leaving())
        self.memory = self.memory._replace(replicas=now)

    def _unused(self) -> np.ndarray:
        """[M, J] the replicas at which the proxies are known to have nothing under way."""
        (world, _), busy = self._setup, set[str]()
        unknown = np.zeros(self.memory.replicas.running.shape, bool)
        for number, proxy in enumerate(proxies := proxies_of(self._setup, self._out)):
            try:
                found = proxy.in_use()
            except OSError:
                if number in self._processes:
                    return unknown
                continue  # it was never started
            # After a reload, the former process may still hold streams.
            if found is None or self._processes.setdefault(number, found[0]) != found[0]:
                return unknown
            busy |= found[1]
        names = [[f"{label(x)}/{label(site)}" for x in world.services] for site in world.cells]
        return ~np.isin(names, [*busy]) if proxies and self._processes else unknown

    def _publish(self, saved: memory.Memory) -> None:
        # First, so that a controller that resumes never knows less than the proxies were told.
        try:
            memory.save(self._out, self.memory)
        except OSError as error:
            self.memory = saved
            return self._report("files", f"Keeping the last files: {explain(error)}")
        if publish(self._setup, self.memory, self._out, self._report):
            self.memory = self.memory._replace(replicas=self.memory.replicas.published(time.time()))

    def _report(self, topic: str, trouble: str | None) -> None:
        """Each trouble is said once, and so is its end."""
        if trouble != (before := self._troubles.pop(topic, None)) and (trouble or before):
            self._say(trouble or f"In order again: {topic}.")
        if trouble:
            self._troubles[topic] = trouble
