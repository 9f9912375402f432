"""Opens a config or runs for evaluation: a run's network, other settings, and unseen demand."""

import dataclasses
import warnings
from typing import Any

import numpy as np

from ttosc_jax.config.inputs import Log
from ttosc_jax.config.whole import Config, config_or_default, settings_of
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import FIELDS, LATENCIES, OPTIONS, Network
from ttosc_jax.inputs.trace import Trace
from ttosc_jax.runs import folder, user_parts
from ttosc_jax.runs.run import Run, as_run, model_of
from ttosc_jax.scenarios.splits import SplitLog
from ttosc_jax.scenarios.world import World, build_world
from ttosc_jax.support.user_objects import NO_PARTS, UserParts

DEMAND = (
    "users",
    "zipf_exponent",
    "shared",
    "persistence",
    "drift_correlation",
    "mobility",
    "commuters",
    "day_frames",
    "day_phases",
)
BINNING = {*settings_of("log"), "decimal"} - {"train_share", "validation_share", "day_seconds"}
# What may differ from the run's own config: its agents stay with the network they learned.
CHANGEABLE = (
    *DEMAND,
    "frames_per_episode",
    "decimal",
    "columns",
    *settings_of("log", "dynamics", "costs", "solver", "evaluation"),
)


def open_source(
    source: Any,
    network: Network | None,
    model: CostModel | None,
    settings: dict[str, Any],
    user: UserParts = NO_PARTS,
) -> tuple[World, list[Run]]:
    """`source` is a config, a run, or several runs, of which the first gives the demand."""
    if source is None or isinstance(source, Config):
        if user.q_network or user.learner:
            raise InputError("q_network and learner are for a run. Train one with run_training.")
        config = config_or_default(source).replace(**settings)
        return build_world(config, network, model, user=user), []
    if network is not None:
        raise InputError("A run is evaluated on its own network. Pass network with a Config.")
    items = source if isinstance(source, list | tuple) and source else [source]
    runs = [as_run(item, model, user) for item in items]
    # Of several runs, those that trained with the package's agents keep them.
    for run in runs if len(runs) > 1 else ():
        unused = {"q_network", "learner"} - user_parts.read(run.path).keys()
        run._user = run._user._replace(**dict.fromkeys(unused))
    # Leaving out the comparison saved time in training. Here it is what is asked for.
    return _world_of(runs, {"compare": True} | settings), runs


def changed_config(
    run: Run, settings: dict[str, Any], allowed: tuple[str, ...], when: str
) -> tuple[Config, list[str]]:
    # A new source of demand takes the place of the run's.
    if "trace" in settings:
        settings = {"prometheus": None, "query": None} | settings
    elif "prometheus" in settings:
        settings = {"trace": None} | settings
    config, before = run.config.replace(**settings), run.config.settings()
    changed = [name for name, value in config.settings().items() if value != before[name]]
    for name in changed:
        if name not in allowed:
            raise InputError(
                f"{run.path} was started with {name} = {before[name]!r}. {when}, only these may "
                f"change: {', '.join(allowed)}."
            )
    return config, changed


def _world_of(runs: list[Run], settings: dict[str, Any]) -> World:
    first, inventory = runs[0], runs[0]._inventory
    for run in runs:
        model_of(run)
        arrays = (
            (getattr(first.network, name), getattr(run.network, name))
            for name in FIELDS + LATENCIES + OPTIONS
        )
        named_alike = (run.cells, run.services) == (first.cells, first.services)
        if not named_alike or not all(np.array_equal(*pair) for pair in arrays):
            raise InputError(f"{run.path} and {first.path} were trained on different networks.")
    config, changed = changed_config(first, settings, CHANGEABLE, "In an evaluation")
    for name in set(changed) & set(DEMAND) if config.log.is_given else ():
        raise InputError(f"{name} shapes synthetic demand, but this demand is from a log.")
    trace: Trace | None
    # A log that is named again may have changed, so it is read again.
    named = bool({"trace", "prometheus"} & set(settings))
    if config.log.is_given and (named or BINNING.intersection(changed)):
        if config.log.prometheus and not named:  # no stored file decides where a token goes
            raise InputError("That needs the demand to be fetched anew. Give --prometheus again.")
        trace = inventory.read_log(config.log, config.scenario, config.files, "the run's")
    else:
        trace = folder.read_log(first.path, config)
    if trace:  # which takes the place of synthetic demand
        config = config.replace(day_phases=1)
    if "outages" in settings:
        inventory = dataclasses.replace(inventory, outages=None)
    seen = max(_seen(run, trace, config.log, named) for run in runs) if trace else 0
    # Any function may stand in for the run's, as other synthetic demand may.
    if not (trace or first._user.demand):
        user_parts.check(first.path, first._user, "demand")
    user = UserParts(
        None, None if trace and named else first._user.demand, None, first._user.networks
    )
    # Nothing trains here, so no setting can clash with how the run did.
    config = config.replace(draw_networks=False, pretrain=False)
    for name in set(changed) & set(DEMAND) - {"day_frames"} if user.demand else ():
        raise InputError(f"{name} shapes synthetic demand, but this demand is your own.")
    world = build_world(config, first.network, model_of(first), trace, inventory, seen, user)
    if world.log and world.log.scored[0] < seen < world.log.scored[1]:
        warnings.warn(
            f"The agents trained on {seen - world.log.scored[0]:,} slot(s) of the "
            f"{world.log.split} part. Only the slots after those are scored.",
            stacklevel=1,
        )
    return world


def _seen(run: Run, trace: Trace, log: Log, named_again: bool) -> int:
    """The slots of `trace` up to the last one that `run` trained on."""
    if (earlier := folder.read_log(run.path, run.config)) is None:
        return 0
    theirs = run.config.log
    trained = SplitLog(earlier, theirs, run.config.evaluation.split, 0).history
    same_files = log.trace == theirs.trace and not named_again
    if not (earlier.starts_s and trace.starts_s):  # a run that stores no times
        alike = same_files or earlier.counts.sum() == trace.counts.sum()
        return alike * round(len(trained) / len(earlier.counts) * len(trace.counts))
    then_s = earlier.times_s(theirs.slot_seconds)[: len(trained)]
    now_s = trace.times_s(log.slot_seconds)
    within = (now_s < then_s[-1] + theirs.slot_seconds) & (now_s + log.slot_seconds > then_s[0])
    seen = int(np.flatnonzero(within).max(initial=-1)) + 1
    if log.slot_seconds != theirs.slot_seconds or same_files:
        return seen
    # Another log may cover the same time. It is the same if either holds nearly all of the other.
    _, then, now = np.intersect1d(then_s, now_s, return_indices=True)
    old, new = trained[then], trace.counts[now]
    if np.minimum(old, new).sum() > 0.95 * min(old.sum(), new.sum()):
        return seen
    if seen > log.train_share * len(now_s):
        warnings.warn(
            f"The later part of {log.label} overlaps the time that {run.path} trained on. Its "
            "requests differ, so it counts as unseen.",
            stacklevel=1,
        )
    return 0
