"""Builds a policy's context, a trainer or a trial, each from the sections of a config it needs."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ttosc_jax.config.algorithms import LONGER, OWN_DEFAULTS
from ttosc_jax.config.dynamics import Dynamics
from ttosc_jax.config.registry import ALGORITHMS, POLICIES
from ttosc_jax.config.whole import Config, is_given, learner_settings
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.solver import AUTO, Solver
from ttosc_jax.core.system import System
from ttosc_jax.core.train import Algorithm
from ttosc_jax.dynamics.downloads import Downloads
from ttosc_jax.evaluation.trial import Trial
from ttosc_jax.model.rules import Rules
from ttosc_jax.policies.interface import Context
from ttosc_jax.scenarios.splits import evenly
from ttosc_jax.scenarios.world import World, layout_of
from ttosc_jax.support.user_objects import NO_PARTS, UserParts
from ttosc_jax.training.agents import algorithm_named
from ttosc_jax.training.trainer import Trainer

# A learning curve is checked on this many frames of each validation episode.
CHECKED_FRAMES = 4


def _context(
    config: Config,
    system: System,
    history: Callable[[int], np.ndarray],
    past: Callable[[], np.ndarray],
    **optional: Any,
) -> Context:
    scenario, dynamics = config.scenario, config.dynamics
    downloads = Downloads.of(dynamics, scenario, config.log.slot_seconds, system.network)
    seed, limits = scenario.scenario_seed, config.solver
    # A search only compares deployments, for which the fastest method will do.
    system = system._replace(solver=Solver(AUTO, float(limits.tolerance), limits.max_iterations))
    return Context(system, history, past, config.evaluation, dynamics, downloads, seed, **optional)


def array_context(
    config: Config,
    system: System,
    frames: np.ndarray | None = None,
    present: Any = None,
    rules: Rules | None = None,
) -> Context:
    """With the history `frames` [F, K, M, J], if any."""
    if frames is None:
        frames = np.zeros((0, 1, *system.cloud_s.shape), np.float32)

    def slots(count: int) -> np.ndarray:
        if not len(frames):
            raise InputError("This policy needs a history of at least one frame.")
        return evenly(np.concatenate(frames), count)

    return _context(config, system, slots, lambda: frames, present=present, rules=rules)


def context_of(world: World, present: Any = None) -> Context:
    given = (world.config, world.env.system, world.history, functools.cache(world.past))
    return _context(*given, present=present, rules=world.rules, names=(world.cells, world.services))


def algorithm_of(config: Config, user: UserParts = NO_PARTS) -> Algorithm:
    scenario = config.scenario
    shape = (scenario.slots_per_frame, scenario.num_cells, scenario.num_services)
    return algorithm_named(config.algorithm, config.learner, layout_of(config), shape, user)


def config_for(config: Config, user: UserParts) -> Config:
    """A user's learner has the defaults of the built-in one that it subclasses, if any."""
    if not user.learner:
        return config
    if config.algorithm != Config.algorithm:
        raise InputError(f"Give either a learner or algorithm={config.algorithm!r}, not both.")
    if user.learner.name in (*POLICIES, *ALGORITHMS, "bound"):
        raise InputError(f"The name {user.learner.name!r} is taken. Rename the learner's class.")
    named = {path.partition(":")[2]: name for name, path in ALGORITHMS.items()}
    ours = (x for x in type(user.learner.value).__mro__ if x.__module__.startswith("ttosc_jax."))
    parent = next((named[x.__name__] for x in ours if x.__name__ in named), None)
    defaults = OWN_DEFAULTS[parent] if parent else LONGER
    return config.replace(**{n: x for n, x in defaults.items() if not is_given(config, n)})


def training_world(world: World) -> World:
    """Compiled steps cannot route over a pool, so agents train with equal shares in its place."""
    if world.env.split.pool:
        fenced = "equal" if world.env.split.shares_cores else world.config.costs.cpu_split
        world = world.changed(cpu_split=fenced, link_split="equal")
    # Tuning on a log is kept only if validation improves, so that part must not train.
    tuned_on_a_log = world.log and algorithm_of(world.config).shipped_as
    return world.changed(split="validation") if tuned_on_a_log else world


def trainer_of(world: World, context: Context | None = None, devices: Any = None) -> Trainer:
    config, context = world.config, context or context_of(world)
    context.refuse_rules("Agents")
    return Trainer(
        training_world(world).env,
        context,
        learner_settings(config),
        algorithm_of(config, world.user),
        config.num_envs,
        config.seed,
        devices,
    )


def trial_of(world: World, context: Context | None = None) -> Trial:
    """The world's unseen episodes, from the present deployment and under the rules of `context`."""
    dynamics, seed = world.config.dynamics, world.config.scenario.scenario_seed
    context = context or context_of(world)
    present, limits = context.present, context.limits if context.rule_kinds else None
    episodes = world.episodes()
    return Trial(world.env, episodes, world.cells, dynamics, seed, present, world.pasts, limits)


def validation_of(world: World) -> Trial | None:
    """For learning curves. None where a log's validation part trains, or it has no tasks."""
    if world.log and world.log.split != "validation":
        return None
    world = world.changed(split="validation")
    whole = world.episodes()
    short = jax.tree.map(lambda x: x[:, : 1 + CHECKED_FRAMES] if x.ndim > 1 else x, whole)
    if not short.demand[:, 1:].any():
        return None
    return Trial(world.env, short, world.cells, Dynamics(), 0, None, world.pasts)
