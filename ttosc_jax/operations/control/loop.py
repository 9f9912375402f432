"""Each slot: read demand, probe replicas, route, publish. Each frame, the policy steps first."""

import dataclasses
import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ttosc_jax.evaluation.routed import Routed
from ttosc_jax.model.network import fields_of
from ttosc_jax.model.objective import task_weights
from ttosc_jax.model.shares import Shares
from ttosc_jax.operations import outputs
from ttosc_jax.operations.control import demand, memory, replicas
from ttosc_jax.operations.control.start import Options, Start, started
from ttosc_jax.operations.export import haproxy, kubernetes
from ttosc_jax.operations.export.folder import rendered, write_changed
from ttosc_jax.operations.export.routes import Routes, Target
from ttosc_jax.operations.routes import certificate, named_deployment, named_shares, next_routes
from ttosc_jax.policies.forecast.periods import find_period
from ttosc_jax.policies.interface import named_policy
from ttosc_jax.reports.tables import uncertified
from ttosc_jax.runs.folder import locked
from ttosc_jax.runs.parts import array_context
from ttosc_jax.runs.run import agents_of
from ttosc_jax.solvers.placement.limits import Limits
from ttosc_jax.solvers.placement.planner import best_plans
from ttosc_jax.solvers.routing.batches import route_slots
from ttosc_jax.solvers.routing.scheduler import summary
from ttosc_jax.support import files
from ttosc_jax.support.budget import Budget, within
from ttosc_jax.support.errors import InputError, explain
from ttosc_jax.support.labels import host
from ttosc_jax.support.runtime import numerics


@numerics()
def control(options: Options, target: Target, out: Path, say: Callable[[str], None]) -> None:
    """Until it is interrupted, or has decided `options.frames` more frames."""
    start = started(options, target, out, say)
    out.mkdir(parents=True, exist_ok=True)
    with locked(out):
        # Another controller may have written it since.
        controller = Controller(
            start._replace(memory=memory.load(out) or start.memory), options, target, out, say
        )
        slot_s, first = options.config.log.slot_seconds, controller.memory.frames
        while True:
            controller.tick(slot := math.floor(time.time() / slot_s))
            if options.frames and controller.memory.frames >= first + options.frames:
                return
            time.sleep(max(0, (slot + 1) * slot_s - time.time()))


class Controller:
    def __init__(
        self, start: Start, options: Options, target: Target, out: Path, say: Callable[[str], None]
    ) -> None:
        self.memory, self._world, self._options = start.memory, start.world, options
        self._target, self._out, self._say = target, out, say
        self._policy: Any = None
        self._period: int | None = None  # of the demand, in frames
        self._history_end = start.history_end
        self._limits = Limits(start.world.network, start.world.rules)
        self._troubles: dict[str, str] = {}

    def tick(self, slot: int) -> None:
        """At the beginning of that slot of the Unix epoch."""
        world, before = self._world, self.memory
        try:
            frame = demand.frame_before(self._options.config, world.inventory, slot)
            frame, silent = demand.bridged(frame * np.float32(self._options.scale), before.demand)
        except InputError as error:
            self._report("metrics", f"Keeping the last good plan: {error}")
        else:
            self._report("metrics", None)
            names = [world.cells[site] for site in silent]
            self._report("sites", f"No metrics from {names}: using their last." if names else None)
            self.memory = before._replace(demand=frame)
            if not 0 <= slot - before.frame_end < len(frame):
                with within(Budget(self._options.time_limit)):
                    self._decide(frame, slot)
        drained_by = time.time() - self._options.drain_seconds
        now = self.memory.replicas.advanced(world.network, self._healthy(), drained_by)
        self.memory = self.memory._replace(replicas=now)
        # First, so that a controller that resumes never knows less than the proxies were told.
        try:
            memory.save(self._out, self.memory)
        except OSError as error:
            self.memory = before
            return self._report("files", f"Keeping the last files: {explain(error)}")
        if self._publish(now.serving & ~before.replicas.serving):
            self.memory = self.memory._replace(replicas=now.published(time.time()))

    def _state_after(self, history: np.ndarray) -> Any:
        """The policy's. That is made anew when it would find another cycle in the history."""
        now, options, world = self.memory, self._options, self._world
        if self._policy is None:
            self._say("Compiling the policy ...")
        if self._policy is None or self._policy.finds_cycles:
            period = (found := find_period(history)) and found.frames
            if self._policy is None or period != self._period:
                present = now.replicas.wanted if now.replicas.wanted.any() else None
                context = array_context(
                    world.config, world.env.system, history, present, world.rules
                )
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
        return jax.tree.unflatten(form, leaves)._replace(deployment=now.replicas.wanted)

    def _decide(self, frame: np.ndarray, slot: int) -> None:
        now, network, options = self.memory, self._world.network, self._options
        config, before = self._world.config, now.replicas.wanted
        end = now.frame_end or self._history_end or slot - len(frame)
        history = demand.leading_up(now.history, frame, round((slot - end) / len(frame)))
        clock = slot * config.log.slot_seconds / config.log.day_seconds % 1
        state = self._state_after(history)
        state, chosen = self._policy.step(state, frame, None, clock)
        foreseen = self._policy.foresight(jax.tree.map(lambda x: x[None], state))
        slots, weights, span = [x[0] for x in foreseen or ()] or (frame, task_weights(frame), 1)
        most = options.max_changes if before.any() else chosen.size
        # A replica is listed in one slot, and found healthy in the next.
        upset = options.drain_seconds / config.log.slot_seconds + 2
        upset /= len(frame) * config.dynamics.lookahead * span
        pays = replicas.pays(self._world.env, before, chosen, slots, weights, upset)
        tasks = slots * weights[:, None] if foreseen else frame
        wanted = replicas.limited(network, before, chosen, tasks, most * pays)
        if self._limits.kinds and not self._limits.are_kept(wanted):
            wanted = self._within_rules(before, chosen, slots, weights, most)
        one = jax.tree.map(lambda x: x[None], (state, frame, wanted))
        shares = self._policy.shares(*one) or Shares.equal(wanted[None])
        self.memory = now._replace(
            policy=options.policy,
            frame_end=slot,
            history=np.concatenate([history, frame[None]]),
            frames=now.frames + 1,
            replicas=now.replicas._replace(wanted=wanted),
            # A replica that drains keeps its share, or an orchestrator would restart it.
            shares=np.where(wanted, np.concatenate(shares, dtype=np.float32), now.shares),
            state=[np.asarray(leaf) for leaf in jax.tree.leaves(state)],
        )
        self._say(
            f"Frame {now.frames + 1}: {frame.sum():,.0f} requests; {(wanted > before).sum()} to "
            f"start, {(wanted < before).sum()} to remove, {(wanted != chosen).sum()} put off."
        )

    def _within_rules(self, before: Any, chosen: Any, slots: Any, weights: Any, most: int) -> Any:
        """The best step of at most `most` changes that keeps the rules; else the least one."""
        if not self._limits.are_kept(before):
            return self._limits.mended(before) if before.any() else chosen
        rules = dataclasses.replace(self._limits.rules, today=before, max_changes=most)
        limits, config = Limits(self._world.network, rules), self._world.config
        system, key = array_context(config, self._world.env.system).system, jax.random.key(0)
        given = (slots[None], before[None, None], key, config.evaluation.planner_rounds)
        return best_plans(system, limits, *given, weights=weights[None])[0]

    def _healthy(self) -> np.ndarray:
        world, target, now = self._world, self._target, self.memory.replicas
        asked, healthy = now.running & now.wanted, now.running & False
        names = [(world.cells[m], world.services[j]) for m, j in np.argwhere(asked)]
        each = [(kubernetes.replica_address(target, *own), host(own[1])) for own in names]
        healthy[asked] = replicas.answers(each, target.health_path)
        waiting = [own for own, good in zip(names, healthy[asked], strict=True) if not good]
        listed = ", ".join(f"{service!r} at {site!r}" for site, service in waiting[:5])
        self._report(
            "replicas", f"Waiting for {len(waiting)} replica(s): {listed}" if waiting else None
        )
        return healthy

    def _plan(self) -> dict[str, Any]:
        """What `export` and a spreadsheet need of plan.json."""
        world, now, env = self._world, self.memory, self._world.env
        serving, shares = now.replicas.serving[None], Shares(*now.shares[:, None])
        recent = demand.recent(now.demand)
        solved = route_slots(env.system, serving, recent, shares)
        best, running = summary(solved, recent), now.replicas.running
        routed = Routed(env.system, serving, recent, best, best, shares)
        return {
            "format": outputs.PLAN_FORMAT,
            "deployment": named_deployment(world, running),
            "cpu_share": named_shares(world, running, now.shares[0]),
            "routing": next_routes(world, routed),
            "certificate": certificate(routed),
            "network": {"cells": world.cells, "services": world.services}
            | {
                name: getattr(world.network, name).tolist()
                for name in ("cpu_ghz", "service_gb", "cores")
                if name in fields_of(world.network)
            },
        }

    def _publish(self, fresh: np.ndarray) -> bool:
        """Whether every running proxy has the new weights. `fresh` replicas begin to serve."""
        names = [(self._world.cells[m], self._world.services[j]) for m, j in np.argwhere(fresh)]
        plan, target = self._plan(), self._target
        self._report("routing", uncertified(plan["certificate"]))
        routes = Routes.of(plan)
        try:
            write_changed(self._out, rendered(routes, target))
            outputs.write_deployment(self._out, plan)
            files.write_json(self._out / "plan.json", plan)
        except OSError as error:
            self._report("files", f"Keeping the last files: {explain(error)}")
            return False
        self._report("files", None)
        return self._applied(routes, names) if target.applied and target.to == "haproxy" else True

    def _applied(self, routes: Routes, fresh: list[tuple[str, str]]) -> bool:
        """Whether no HAProxy runs on with old weights. One that is not running reads its file."""
        target, faults, followed = self._target, dict[str, OSError](), True
        for site in routes.sites:
            try:
                haproxy.apply(routes, target, site, self._out, fresh)
            except OSError as error:
                faults[site] = error
        # Sites may have the same address, and then it is the running one's proxy that answers.
        ours = {target.listen_at(site) for site in routes.sites if site not in faults}
        for site in routes.sites:
            trouble, listen = None, target.listen_at(site)
            if fault := faults.get(site):
                gone = isinstance(fault, FileNotFoundError | ConnectionRefusedError)
                if gone and (listen in ours or not any(replicas.answers([(listen, "")], None))):
                    trouble = f"The proxy of {site!r} is not running."
                else:
                    followed = False
                    trouble = (
                        f"The proxy of {site!r} at {listen.host}:{listen.port} is not updated, "
                        f"so no replica is removed: {explain(fault)}"
                    )
            self._report(f"proxy {site!r}", trouble)
        return followed

    def _report(self, topic: str, trouble: str | None) -> None:
        """Each trouble is said once, and so is its end."""
        if trouble != (before := self._troubles.pop(topic, None)) and (trouble or before):
            self._say(trouble or f"In order again: {topic}.")
        if trouble:
            self._troubles[topic] = trouble
