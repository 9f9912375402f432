"""`parts.json`: which of a user's parts a run trained with. It holds names, and no code."""

from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.core.errors import InputError
from ttosc_jax.dynamics.user_demand import UserDemand
from ttosc_jax.scenarios.world import World
from ttosc_jax.support import files
from ttosc_jax.support.user_objects import UserParts

FORMAT, FILE = 1, "parts.json"


def write(path: Path, world: World) -> None:
    parts = {name: part.description for name, part in world.user._asdict().items() if part}
    if isinstance(world.env.demand, UserDemand):
        parts["demand"]["tasks"] = world.env.demand.marks
    if parts:
        files.write_json(path / FILE, {"format": FORMAT} | parts)


def read(path: Path) -> dict[str, Any]:
    """The name and the numbers of each part, by its argument."""
    if not (path / FILE).exists():
        return {}
    document = files.read_json(path / FILE, FORMAT)
    with files.reading(path / FILE):
        return {
            part: {"name": str(stored["name"]), "numbers": dict(stored["numbers"])}
            | {"tasks": np.array(stored.get("tasks", ()), float)}
            for part in UserParts._fields
            if (stored := document.get(part)) is not None
        }


def check(path: Path, given: UserParts, *parts: str) -> None:
    """These `parts` must be given as the run had them."""
    stored = read(path)
    missing = [part for part in parts if part in stored and not getattr(given, part)]
    if missing:
        names = " and ".join(f"the {part} {stored[part]['name']}" for part in missing)
        raise InputError(
            f"{path} trained with {names}. A run stores no code: in Python, pass "
            f"{', '.join(f'{part}=' for part in missing)} again."
        )
    for part in parts:
        if not (passed := getattr(given, part)):
            continue
        if part not in stored:
            raise InputError(f"{path} trained without a {part} of your own, but got {passed.name}.")
        then, now = stored[part], passed.description
        if then["name"] != now["name"]:
            raise InputError(f"{path} trained with the {part} {then['name']}, not {now['name']}.")
        for name, value in then["numbers"].items():
            if now["numbers"].get(name, value) != value:
                raise InputError(
                    f"{path} trained with the {part} {passed.name} at {name} = {value}, but "
                    f"this one has {now['numbers'][name]}."
                )


def check_same_demand(path: Path, demand: Any) -> None:
    """A function has no settings to compare, so its tasks are. Another machine may round a few."""
    if isinstance(demand, UserDemand):
        stored = read(path)["demand"]
        then, now = stored["tasks"], np.array(demand.marks)
        if then.shape != now.shape or abs(then - now).sum() > 1e-3 * then.sum():
            raise InputError(
                f"The demand {stored['name']} draws other tasks than when {path} trained with it."
            )
