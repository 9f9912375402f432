"""Compare trained runs, users' own functions and the baselines."""

import dataclasses
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ttosc_jax.config import BASELINES, Config, Evaluation, Solver
from ttosc_jax.config_dynamics import Dynamics
from ttosc_jax.config_inputs import Log
from ttosc_jax.data.trace import Trace
from ttosc_jax.errors import InputError
from ttosc_jax.experiments.comparison import always, compare
from ttosc_jax.experiments.dynamic_held_out import held_out_of
from ttosc_jax.model.network import FIELDS, Network
from ttosc_jax.policies.interface import Policy, from_function
from ttosc_jax.policies.learned import as_policy
from ttosc_jax.runs import folder
from ttosc_jax.runs.memory import check_evaluation_memory
from ttosc_jax.runs.progress import progress_on
from ttosc_jax.runs.run import Run
from ttosc_jax.world import World, build_world

RunLike = Run | str | os.PathLike[str]

DEMAND = ("users", "zipf_exponent", "shared", "persistence", "drift_correlation")
BINNING = tuple(f.name for f in dataclasses.fields(Log) if f.name != "train_share")
# What may differ from the run's own config: its agents stay with the network they learned.
CHANGEABLE = (
    *DEMAND,
    "frames_per_episode",
    "decimal",
    "columns",
    *(
        f.name
        for section in (Log, Dynamics, Solver, Evaluation)
        for f in dataclasses.fields(section)
    ),
)


def evaluate_policies(
    source: Config | RunLike | Sequence[RunLike] | None = None,
    policies: Mapping[str, Callable[[np.ndarray], Any]] | None = None,
    *,
    network: Network | None = None,
    quiet: bool = False,
    **settings: Any,
) -> dict[str, Any]:
    """What `results.json` holds, for the baselines, the agents of any runs, and `policies`.

    `source` is a config, a run, or several runs on one network, of which the first gives the
    demand. Each of `policies` maps the last frame's demand [K, M, J] to a deployment [M, J].
    `settings` change the config by name.
    """
    if source is None or isinstance(source, Config):
        runs, world = [], build_world((source or Config()).replace(**settings), network)
    elif network is not None:
        raise InputError("A run is evaluated on its own network. Pass network with a Config.")
    else:
        runs = _open(source)
        world = world_of(runs[0], settings)
    check_evaluation_memory(world)

    chosen: dict[str, Policy] = {}
    for run in runs:
        alone = sum(other.config.algorithm == run.config.algorithm for other in runs) == 1
        label = run.config.algorithm if alone else f"{run.config.algorithm} ({run.path})"
        chosen[label] = as_policy(run.policy(), world)
    if not isinstance(policies or {}, Mapping):
        raise InputError("policies must map names to functions, as in {'mine': deploy}.")
    for name, deploy in (policies or {}).items():
        if not isinstance(name, str) or name in (*chosen, *BASELINES, *always(world)):
            raise InputError(f"The name {name!r} is taken, or is no text. Choose another.")
        if not callable(deploy):
            raise InputError(f"Policy {name!r} must be a function, got {type(deploy).__name__}.")
        chosen[name] = from_function(name, world.network, deploy)
    with progress_on(None if quiet else sys.stderr) as progress:
        if summary := world.summary():
            progress.note(summary)
        return compare(held_out_of(world), chosen, progress.stage)[0]


def _open(source: Any) -> list[Run]:
    items = list(source) if isinstance(source, list | tuple) else [source]
    if not items or not all(isinstance(item, Run | str | os.PathLike) for item in items):
        raise InputError(f"source must be a Config, a run or a list of runs, got {source!r}.")
    first, *others = runs = [item if isinstance(item, Run) else Run(item) for item in items]
    for run in others:
        arrays = ((getattr(first.network, name), getattr(run.network, name)) for name in FIELDS)
        named_alike = (run.cells, run.services) == (first.cells, first.services)
        if not named_alike or not all(np.array_equal(*pair) for pair in arrays):
            raise InputError(f"{run.path} and {first.path} were trained on different networks.")
    return runs


def world_of(run: Run, settings: dict[str, Any]) -> World:
    config, before = run.config.replace(**settings), run.config.settings()
    changed = [name for name, value in config.settings().items() if value != before[name]]
    for name in changed:
        if name not in CHANGEABLE:
            raise InputError(
                f"{run.path} was trained with {name} = {before[name]!r}. An evaluation may change "
                f"only: {', '.join(CHANGEABLE)}."
            )
        if name in DEMAND and config.log.trace:
            raise InputError(f"{name} shapes synthetic demand, but this demand is from a log.")
    trace: Trace | None
    # A log that is named again may have changed, so it is read again.
    if config.log.trace and ("trace" in settings or set(changed) & set(BINNING)):
        trace = run._inventory.read_log(config, "the run's")
    else:
        trace = folder.read_log(run.path, config)
    inventory = run._inventory
    if "outages" in settings:
        inventory = dataclasses.replace(inventory, outages=None)
    return build_world(config, run.network, trace, inventory)
