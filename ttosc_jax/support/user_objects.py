"""The Python objects that a user passes to a run: a network, a demand function or a learner.

A run folder stores no code, so it keeps only the names and numbers by which to recognise them.
"""

import contextlib
import copy
import functools
import inspect
import json
from typing import Any, NamedTuple

import numpy as np


class UserObject:
    """A copy of a user's object, as a constant of compiled programs.

    It equals only itself, so a program is never reused for an object that was edited since.
    """

    def __init__(self, given: Any) -> None:
        self.value = copy.copy(given)

    @property
    def name(self) -> str:
        value = self.value
        while isinstance(value, functools.partial):
            value = value.func
        return getattr(value, "__name__", type(value).__name__)

    @property
    def description(self) -> dict[str, Any]:
        value = self.value
        if isinstance(value, functools.partial):
            return {"name": self.name, "numbers": _plain(value.keywords | {"args": value.args})}
        return {"name": self.name, "numbers": {} if inspect.isroutine(value) else numbers_of(value)}


class UserParts(NamedTuple):
    """By the names of their arguments. None stands for the package's."""

    q_network: UserObject | None = None
    demand: UserObject | None = None
    learner: UserObject | None = None
    networks: UserObject | None = None

    @classmethod
    def of(
        cls, q_network: Any = None, demand: Any = None, learner: Any = None, networks: Any = None
    ) -> "UserParts":
        return cls(
            *(None if x is None else UserObject(x) for x in (q_network, demand, learner, networks))
        )

    def or_else(self, others: "UserParts") -> "UserParts":
        return UserParts(*(user or other for user, other in zip(self, others, strict=True)))


NO_PARTS = UserParts()


def numbers_of(thing: Any) -> dict[str, Any]:
    """The attributes that JSON can hold, of the instance or of its class."""
    found = {}
    for name, value in inspect.getmembers_static(thing):
        with contextlib.suppress(Exception):  # a property may need more than the bare object
            if not name.startswith("_"):
                found[name] = getattr(thing, name, value)
    return _plain(found)


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for name, value in values.items():
        with contextlib.suppress(TypeError, ValueError):
            text = json.dumps(np.asarray(value).tolist())
            found[name] = json.loads(text, parse_int=float, parse_constant=str)
    return found


def first_line(error: BaseException) -> str:
    return f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
