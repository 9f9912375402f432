"""A user's own parts in a sweep: a learner's fields, and what the parts make of the program."""

import copy
import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from ttosc_jax.config.whole import SECTION_OF, settings_of
from ttosc_jax.core.errors import InputError, check_choice
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.runs.sources import DEMAND
from ttosc_jax.scenarios.world import World
from ttosc_jax.support.user_objects import UserObject, UserParts

# Before a field's name, where a setting has that name too.
FIELD = "learner."


def fields_in(variant: Mapping[str, Any], user: UserParts) -> dict[str, Any]:
    """The entries of a grid's `variant` that are no settings, but fields of the user's learner."""
    if not user.learner:
        return {}
    own = [name for name in user.learner.description["numbers"] if name not in SECTION_OF]
    fields = {name: value for name, value in variant.items() if name not in SECTION_OF}
    for name in fields:
        if not hasattr(user.learner.value, str(name).removeprefix(FIELD)):
            check_choice("setting or field of the learner", name, (*SECTION_OF, *own))
    return fields


def with_fields(user: UserParts, fields: Mapping[str, Any]) -> UserParts:
    if not (user.learner and fields):
        return user
    learner, values = user.learner.value, {n.removeprefix(FIELD): x for n, x in fields.items()}
    if dataclasses.is_dataclass(learner) and values.keys() <= learner.__dataclass_fields__.keys():
        return user._replace(learner=UserObject(dataclasses.replace(learner, **values)))  # type: ignore[type-var]
    vars(learner := copy.copy(learner)).update(values)
    return user._replace(learner=UserObject(learner))


def code_digest(world: World, learned: bool) -> str:
    """Of the programs that the parts compile to. Source text would miss what those call."""
    if not learned:
        draw = jax.jit(world.env.episode_demand).lower(jax.random.key(0))
        return hashlib.sha256(draw.as_text().encode()).hexdigest()
    trainer = trainer_of(
        dataclasses.replace(world, config=world.config.replace(seed=0)),
        devices=jax.local_devices()[:1],
    )
    state = trainer.initial_state()
    found = hashlib.sha256(trainer.step.lower(*trainer.constants, state).as_text().encode())
    for leaf in jax.tree.leaves(state):
        found.update(np.ascontiguousarray(leaf).data)
    return found.hexdigest()


def check_varied(worlds: Sequence[World], columns: Sequence[Mapping[str, Any]]) -> None:
    """A column has to change the training step between some two worlds that differ only in it."""
    user = worlds[0].user
    doubted = [*DEMAND] * bool(user.demand)
    doubted += settings_of("learner") * bool(user.q_network or user.learner)
    for name in (name for name in columns[0] if name in doubted or name not in SECTION_OF):
        alike: dict[str, dict[str, World]] = {}
        for world, column in zip(worlds, columns, strict=True):
            rest = {"algorithm": world.config.algorithm, **column}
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
    given = (trainer.env, trainer.knapsack, trainer.rates)

    @jax.jit
    def step(state: Any) -> Any:
        after, metrics = trainer.step.__wrapped__(*given, state)
        return after, metrics.delay_s  # a field may change decisions, and no weight

    state = trainer.initial_state()
    return step.lower(state).as_text() + str([x.sum() for x in jax.tree.leaves(state)])
