"""Hands each part its own sections of the config."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ttosc_jax.config.dynamics import Dynamics
from ttosc_jax.config.whole import Config
from ttosc_jax.env.downloads import Downloads
from ttosc_jax.env.world import World
from ttosc_jax.evaluation.trial import Trial
from ttosc_jax.learning.trainer import Trainer
from ttosc_jax.model.system import System
from ttosc_jax.policies.interface import Context

# A learning curve is checked on this many frames of each validation episode.
CHECKED_FRAMES = 4


def context_for(
    config: Config, system: System, history: Callable[[int], np.ndarray], present: Any = None
) -> Context:
    scenario, dynamics = config.scenario, config.dynamics
    downloads = Downloads.of(dynamics, scenario, config.log.slot_seconds, system.network)
    slots, seed = scenario.slots_per_frame, scenario.scenario_seed
    return Context(system, history, slots, config.evaluation, dynamics, downloads, seed, present)


def context_of(world: World, present: Any = None) -> Context:
    return context_for(world.config, world.env.system, world.history, present)


def trainer_of(world: World, context: Context | None = None) -> Trainer:
    config, context = world.config, context or context_of(world)
    return Trainer(
        world.env, context, config.learner, config.algorithm, config.num_envs, config.seed
    )


def trial_of(world: World, present: Any = None) -> Trial:
    dynamics, seed = world.config.dynamics, world.config.scenario.scenario_seed
    return Trial(world.env, world.episodes(), world.cells, dynamics, seed, present)


def validation_of(world: World) -> Trial | None:
    """For learning curves. None where a log's validation part trains, or it has no tasks."""
    if world.log and world.log.split != "validation":
        return None
    world = world.changed(split="validation")
    short = jax.tree.map(lambda x: x[:, : 1 + CHECKED_FRAMES], world.episodes())
    return (
        Trial(world.env, short, world.cells, Dynamics(), 0) if short.demand[:, 1:].any() else None
    )
