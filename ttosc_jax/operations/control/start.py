"""A controller's network and first memory. Faults are refused before anything is written."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.config.registry import PLAYABLE
from ttosc_jax.core.errors import InputError, check_choice
from ttosc_jax.core.shares import Shares
from ttosc_jax.operations.changes import read_today
from ttosc_jax.operations.control import demand, memory, tables
from ttosc_jax.operations.control.options import Options
from ttosc_jax.operations.control.replicas import Replicas
from ttosc_jax.operations.export import kubernetes
from ttosc_jax.operations.export.routes import Target
from ttosc_jax.support import files


class Start(NamedTuple):
    setup: tables.Setup
    memory: memory.Memory
    history_end: int = 0  # of a history that was just read, as a slot of the Unix epoch


def started(options: Options, target: Target, out: Path, say: Callable[[str], None]) -> Start:
    kept = memory.load(out)
    if not options.config.log.is_given:
        raise InputError("control needs demand: give --prometheus and --query, or --trace.")
    if not options.run:
        check_choice("policy", options.policy, PLAYABLE)
    if not kept and out.is_dir() and any(not x.name.startswith(".") for x in out.iterdir()):
        files.check_free(out)
    if target.to == "kubernetes":
        try:
            kubernetes.check_clouds(target)
        except InputError as error:
            if not kept:
                raise
            say(str(error))
    return _resumed(options, target, out, kept, say) if kept else _new(options, target, say)


def _resumed(
    options: Options, target: Target, out: Path, kept: memory.Memory, say: Callable[[str], None]
) -> Start:
    """With the tables that it last had, so that it meets any change as a running one does."""
    now = tables.contents(options, target)
    setup = tables.last_good(options, target, kept) if kept.tables not in ({}, now) else None
    if setup is None:
        setup, kept = tables.reread(options, target, kept), kept._replace(tables=now)
    world, slots = setup.world, options.config.scenario.slots_per_frame
    if len(kept.demand) != slots or not set(kept.cells) & set(world.cells):
        raise InputError(
            f"{out} was started with other sites or slots a frame. Choose another --out, with "
            f"--today {out / 'deployment.csv'}."
        )
    say(world.summary())
    say(f"Resuming after frame {kept.frames}.")
    return Start(setup, kept)


def _new(options: Options, target: Target, say: Callable[[str], None]) -> Start:
    config, history, end = options.config, None, 0
    contents, inventory = tables.contents(options, target), tables.inventory_of(options)
    slots = config.scenario.slots_per_frame
    try:
        say((trace := inventory.read_log(config.log, config.scenario, config.files)).summary())
        inventory = tables.named(inventory, trace.cells, trace.services)
        history, end = demand.frames_of(trace, slots, config.log.slot_seconds)
        history = history * np.float32(options.scale)
        if len(history) * slots < len(trace.counts) - slots:
            say(f"Only the latest {len(history):,} frames are kept. A cycle has to fit twice.")
    except InputError as error:
        if not (inventory.cells and inventory.services):
            raise
        say(f"Starting without a history: {error}")
    world = (setup := tables.setup_of(options, target, inventory)).world
    say(world.summary())
    names = (world.cells, world.services)
    nothing = np.zeros((slots, *map(len, names)), np.float32)
    present = read_today(world, options.today, say) if options.today else nothing[0] > 0
    arrays: tuple[Any, Any, Any] = (
        nothing[None][:0] if history is None else history,
        nothing,
        np.array(Shares.equal(present), np.float32),
    )
    first = memory.Memory(*names, options.policy, 0, 0, Replicas.of(present), *arrays, [], contents)
    return Start(setup, first, end)
