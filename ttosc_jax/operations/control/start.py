"""A controller's network and first memory. Faults are refused before anything is written."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.config.registry import PLAYABLE
from ttosc_jax.config.whole import Config
from ttosc_jax.env.world import World, build_world
from ttosc_jax.inputs.network_tables import read_inventory
from ttosc_jax.model.shares import Shares
from ttosc_jax.operations.changes import read_today
from ttosc_jax.operations.control import demand, memory
from ttosc_jax.operations.control.replicas import Replicas
from ttosc_jax.operations.export.folder import check_endpoints
from ttosc_jax.operations.export.routes import Target
from ttosc_jax.policies.interface import policy_class
from ttosc_jax.runs.parts import context_of
from ttosc_jax.runs.run import Run, model_of
from ttosc_jax.solvers.placement.limits import Limits
from ttosc_jax.support import files
from ttosc_jax.support.errors import InputError, check_choice


@dataclasses.dataclass(frozen=True)
class Options:
    config: Config
    policy: str  # its name, or that of the run's algorithm
    run: Run | None
    today: list[str] | None
    time_limit: float | None  # for a frame's search
    max_changes: int
    drain_seconds: float
    frames: int | None
    scale: float = 1  # on all demand


class Start(NamedTuple):
    world: World  # without the source of demand
    memory: memory.Memory
    history_end: int = 0  # of a history that was just read, as a slot of the Unix epoch


def started(options: Options, target: Target, out: Path, say: Callable[[str], None]) -> Start:
    config, run, history, kept = options.config, options.run, None, memory.load(out)
    if not config.log.is_given:
        raise InputError("control needs demand: give --prometheus and --query, or --trace.")
    if not run:
        check_choice("policy", options.policy, PLAYABLE)
    if not kept and out.is_dir() and any(not x.name.startswith(".") for x in out.iterdir()):
        files.check_free(out)
    sections, slots = (config.log, config.scenario, config.files), config.scenario.slots_per_frame
    inventory = run._inventory if run else read_inventory(*sections)
    end = 0
    if kept:
        inventory = demand.named(inventory, kept.cells, kept.services)
    else:
        try:
            say((trace := inventory.read_log(*sections)).summary())
            inventory = demand.named(inventory, trace.cells, trace.services)
            history, end = demand.frames_of(trace, slots, config.log.slot_seconds)
            history = history * np.float32(options.scale)
            if len(history) * slots < len(trace.counts) - slots:
                say(f"Only the latest {len(history):,} frames are kept. A cycle has to fit twice.")
        except InputError as error:
            if not (inventory.cells and inventory.services):
                raise
            say(f"Starting without a history: {error}")
    offline = config.replace(trace=None, prometheus=None, query=None, outages=None, day_phases=1)
    known, model = (run.network, model_of(run)) if run else (None, None)
    world = build_world(offline, known, model, None, inventory)
    say(world.summary())

    network, names = world.network, (world.cells, world.services)
    if not run and not policy_class(options.policy).keeps_rules:
        context_of(world).refuse_rules(f"The policy {options.policy!r}")
    Limits(network, world.rules, names)  # which refuses rules that conflict
    possible = np.argwhere(network.service_gb[None] <= network.room_gb[:, None])
    check_endpoints(target, *names, [(names[0][m], names[1][j]) for m, j in possible])
    if kept:
        if (kept.cells, kept.services, len(kept.demand)) != (*names, slots):
            raise InputError(
                f"{out} was started with other sites, services or slots a frame. Choose another "
                f"--out, with --today {out / 'deployment.csv'}."
            )
        say(f"Resuming after frame {kept.frames}.")
        return Start(world, kept)
    nothing = np.zeros((slots, *map(len, names)), np.float32)
    present = read_today(world, options.today, say) if options.today else nothing[0] > 0
    arrays: tuple[Any, Any, Any] = (
        nothing[None][:0] if history is None else history,
        nothing,
        np.array(Shares.equal(present), np.float32),
    )
    return Start(
        world,
        memory.Memory(*names, options.policy, 0, 0, Replicas.of(present), *arrays, []),
        end,
    )
