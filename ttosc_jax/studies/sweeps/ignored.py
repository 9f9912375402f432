"""Refuses a sweep over a setting that a user's own part ignores, since it would vary nothing."""

from collections.abc import Sequence

import jax

from ttosc_jax.config.whole import settings_of
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.runs.sources import DEMAND
from ttosc_jax.scenarios.world import World


def check_varied(worlds: Sequence[World], swept: Sequence[str]) -> None:
    """A setting has to change the training step between some two worlds that differ only in it."""
    user = worlds[0].user
    doubted = [*DEMAND] * bool(user.demand)
    doubted += settings_of("learner") * bool(user.q_network or user.learner)
    for name in (name for name in swept if name in doubted):
        alike: dict[str, dict[str, World]] = {}
        for world in worlds:
            rest = world.config.settings()
            value = repr(rest.pop(name))
            alike.setdefault(repr(rest), {})[value] = world
        groups = [[*group.values()] for group in alike.values() if len(group) > 1]
        if groups and not any(map(_differ, groups)):
            parts = " and ".join(f"the {kind} {x.name}" for kind, x in user._asdict().items() if x)
            raise InputError(f"With {parts}, {name} changes nothing. Leave it out of the grid.")


def _differ(worlds: list[World]) -> bool:
    first = _program(worlds[0])
    return any(_program(world) != first for world in worlds[1:])


def _program(world: World) -> str:
    """With its settings as constants. JAX leaves out those that nothing reads."""
    trainer = trainer_of(world)
    given = (trainer.env, Knapsack.of(world.network), trainer.rates)
    step = jax.jit(lambda state: trainer.step.__wrapped__(*given, state)[0])
    return step.lower(trainer.initial_state()).as_text()
