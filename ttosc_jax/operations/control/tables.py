"""The tables of a running controller, which may change. It keeps a copy of the last good ones."""

import contextlib
import dataclasses
import os
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ttosc_jax.config.whole import Config, is_given
from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.containers import expand
from ttosc_jax.inputs.endpoints import read_endpoints
from ttosc_jax.inputs.inventory import Inventory
from ttosc_jax.inputs.network_tables import read_deployment, read_inventory
from ttosc_jax.inputs.outage_table import read_outages
from ttosc_jax.operations.changes import keeping
from ttosc_jax.operations.control.memory import Memory
from ttosc_jax.operations.control.options import Options
from ttosc_jax.operations.export.folder import check_endpoints
from ttosc_jax.operations.export.matching import matches_of
from ttosc_jax.operations.export.routes import Target
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.policies.interface import policy_class
from ttosc_jax.runs.assembly import context_of
from ttosc_jax.runs.run import model_of
from ttosc_jax.scenarios.world import World, build_world

SETTINGS = ("sites", "services", "links", "topology")


class Setup(NamedTuple):
    """What the tables say."""

    world: World  # without the source of demand
    target: Target


def contents(options: Options, target: Target) -> dict[str, bytes]:
    """The files as they are now, by KIND/NUMBER. A run has its own network."""
    named = {} if options.run else {x: getattr(options.config.files, x) for x in SETTINGS}
    found = {}
    for kind, patterns in (named | {"endpoints": target.endpoints.path}).items():
        with contextlib.suppress(InputError, OSError):  # reading the table will name the fault
            for number, path in enumerate(filter(os.path.isfile, expand(patterns or ()))):
                found[f"{kind}/{number}"] = Path(path).read_bytes()
    return found


def inventory_of(options: Options, config: Config | None = None) -> Inventory:
    config = config or options.config
    if options.run:
        return options.run._inventory
    return read_inventory(config.log, config.scenario, config.files, is_given(config, "cloud_ghz"))


def named(inventory: Inventory, cells: tuple[str, ...], services: tuple[str, ...]) -> Inventory:
    """Where no table gave the names."""
    return dataclasses.replace(
        inventory, cells=inventory.cells or cells, services=inventory.services or services
    )


def by_path(setup: Setup) -> Setup:
    """With services that proxies tell apart by the first segment of the path."""
    inventory = setup.world.inventory
    inventory = dataclasses.replace(inventory, matches=inventory.matches | {"by_path": True})
    return setup._replace(world=dataclasses.replace(setup.world, inventory=inventory))


def setup_of(options: Options, target: Target, inventory: Inventory) -> Setup:
    """Refuses rules that conflict or that the policy cannot keep, and missing endpoints."""
    config, run = options.config, options.run
    offline = config.replace(trace=None, prometheus=None, query=None, outages=None, day_phases=1)
    known, model = (run.network, model_of(run)) if run else (None, None)
    world = build_world(offline, known, model, None, inventory).with_cloud(options.cloud_capacity)
    network, names = world.network, (world.cells, world.services)
    if not run and not policy_class(options.policy).keeps_rules:
        context_of(world).refuse_rules(f"The policy {options.policy!r}")
    limits = Limits(network, world.rules, names)
    if options.today and not run and policy_class(options.policy).keeps_rules:
        # `read_today` has checked it at the start. Tables may have changed since.
        with contextlib.suppress(InputError):
            today = read_deployment(options.today, config.files, *names)[0]
            if (kept := keeping(limits, today, options.keep_replicas)) is not limits:
                world = world.with_rules(min_replicas=kept.least)
    if path := config.dynamics.outages:
        outages = read_outages(path, config.log, config.files, world.cells)
        world = dataclasses.replace(
            world, inventory=dataclasses.replace(world.inventory, outages=outages)
        )
    matches_of({"services": world.services} | inventory.matches)
    possible = np.argwhere(network.service_gb[None] <= network.room_gb[:, None])
    check_endpoints(target, *names, [(names[0][m], names[1][j]) for m, j in possible])
    return Setup(world, target)


def reread(options: Options, target: Target, memory: Memory) -> Setup:
    inventory = named(inventory_of(options), memory.cells, memory.services)
    if os.path.isfile(target.endpoints.path):
        endpoints = read_endpoints(target.endpoints.path, options.config.files)
        target = dataclasses.replace(target, endpoints=endpoints)
    return setup_of(options, target, inventory)


def last_good(options: Options, target: Target, memory: Memory) -> Setup | None:
    """From the memory's copies, if they still suit the flags."""
    paths, files = dict[str, list[str]](), options.config.files
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for number, (key, content) in enumerate(memory.tables.items()):
            (path := Path(folder, str(number))).write_bytes(content)
            paths.setdefault(key.partition("/")[0], []).append(str(path))
        copies = {x: paths[x][0] if x == "topology" else paths[x] for x in SETTINGS if x in paths}
        try:
            inventory = inventory_of(options, options.config.replace(**copies))
            for copy in paths.get("endpoints", ()):
                endpoints = read_endpoints(copy, files)._replace(path=target.endpoints.path)
                target = dataclasses.replace(target, endpoints=endpoints)
            return setup_of(options, target, named(inventory, memory.cells, memory.services))
        except InputError:
            return None
