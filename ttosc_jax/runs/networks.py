"""Scores policies on networks besides the config's, and says on which."""

from collections.abc import Callable, Mapping
from typing import Any

from ttosc_jax.config.evaluation import network_size
from ttosc_jax.config.registry import GENERALISTS
from ttosc_jax.core.errors import InputError
from ttosc_jax.policies.interface import Context, Policy, named_policy
from ttosc_jax.runs.assembly import context_of, trial_of
from ttosc_jax.runs.memory import check_evaluation_memory
from ttosc_jax.scenarios.world import World, build_world
from ttosc_jax.support.progress import Progress
from ttosc_jax.support.user_objects import NO_PARTS

RIVALS = ("popularity", "static", "last_frame")


def other_worlds(world: World, of_one_size: list[str]) -> list[World]:
    """One for each of `eval_networks`. The policies `of_one_size` suit only that of `world`."""
    config, worlds, usual = world.config, [], (len(world.cells), len(world.services))
    for number, text in enumerate(config.evaluation.eval_networks, 1):
        if world.log or config.files.name_a_network:
            raise InputError("eval_networks draws networks and demand, so it takes no files.")
        size = network_size(text)
        for name in of_one_size * (size != usual):
            raise InputError(
                f"The agents of {name} know {usual[0]} cells and {usual[1]} services, so they "
                f"cannot play the {text} of eval_networks. generalist can."
            )
        seed = (config.scenario.scenario_seed + number) % 2**31
        changed = config.replace(num_cells=size[0], num_services=size[1], scenario_seed=seed)
        # A user's functions have one size.
        user = world.user if size == usual else NO_PARTS
        worlds.append(build_world(changed, None, world.user_model, user=user))
        check_evaluation_memory(worlds[-1], RIVALS)
    return worlds


def on_networks(
    world: World,
    others: list[World],
    makers: Mapping[str, Callable[[Context], Policy]],
    over_many: list[str],
    progress: Progress,
) -> dict[str, Any]:
    """Further keys of the results. The policies `over_many` never trained on `world`'s network."""
    rows = []
    for other in others:
        progress.stage(f"Evaluating on {len(other.cells)} x {len(other.services)}")
        trial = trial_of(other, context := context_of(other))
        rivals = RIVALS if world.config.evaluation.compare else RIVALS[:1]
        names = [*rivals, *(x for x in world.config.evaluation.baselines if x in GENERALISTS)]
        policies = {name: named_policy(name, context) for name in names}
        policies |= {name: make(context) for name, make in makers.items()}
        delay_s = {n: float(trial.play(n, x).delay_s.mean()) for n, x in policies.items()}
        rows.append(_described(other) | {"delay_s": delay_s})
    if not (rows or over_many):
        return {}
    return {"network": _described(world) | {"unseen_by": over_many}, "other_networks": rows}


def _described(world: World) -> dict[str, Any]:
    function = world.user.networks
    return {
        "cells": len(world.cells),
        "services": len(world.services),
        "scenario_seed": world.config.scenario.scenario_seed,
        "drawn_by": function.name if function else None,
    }
