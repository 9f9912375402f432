"""A user's own policy or function, played an episode at a time."""

import contextlib
import inspect
import types
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ttosc_jax.core.arrays import shaped
from ttosc_jax.core.errors import InputError
from ttosc_jax.policies.interface import Context, Policy
from ttosc_jax.support.runtime import numerics


def check_names(given: Any, taken: Sequence[str]) -> dict[str, Any]:
    if not isinstance(given or {}, Mapping):
        raise InputError(
            "policies must map names to policies or functions, as in {'mine': deploy}."
        )
    for name in given or ():
        if not isinstance(name, str) or name in taken:
            raise InputError(f"The name {name!r} is taken, or is no text. Choose another.")
    return dict(given or {})


def as_policy(name: str, given: Any, context: Context) -> Policy:
    return given if isinstance(given, Policy) else _Users(name, given, context)


def _takes(method: Any, name: str) -> bool:
    with contextlib.suppress(ValueError):  # a built-in may have no signature
        return name in inspect.signature(method).parameters
    return False


class _Users(Policy):
    thread_safe = False
    keeps_rules = True  # as far as is known: each deployment is checked

    def __init__(self, name: str, given: Any, context: Context) -> None:
        super().__init__(context)
        if isinstance(given, type):
            raise InputError(f"Policy {name!r} is a class. Give an instance: {given.__name__}().")
        if not all(callable(getattr(given, method, None)) for method in ("init", "step")):
            if not callable(deploy := given):
                raise InputError(f"Policy {name!r} must be a function, or have init and step.")
            given = types.SimpleNamespace(
                sees="last frame", init=tuple, step=lambda state, frame: (state, deploy(frame))
            )
        self._name, self._user, self.sees = name, given, str(getattr(given, "sees", "past frames"))

    @numerics(users=True)
    def init(self, episodes: int | None = None, past: Any = None) -> Any:
        count = episodes or 1
        if not _takes(self._user.init, "history"):
            return [self._user.init() for _ in range(count)]
        if past is None:
            return [self._user.init(history=self._context.past().copy()) for _ in range(count)]
        pasts = past() if callable(past) else past
        # Empty frames at the start only give the episodes of a batch one length.
        return [self._user.init(history=x[x.any((1, 2, 3)).argmax() :].copy()) for x in pasts]

    @numerics(users=True)
    def step(
        self, state: Any, frame: Any, stored: Any = None, clock: Any = None
    ) -> tuple[Any, Any]:
        states, deployments, label = [], [], f"The deployment of {self._name!r}"
        known = {"stored": stored, "clock": clock}
        asked = {n: x for n, x in known.items() if x is not None and _takes(self._user.step, n)}
        for episode, memory in enumerate(state):
            more = {name: x[episode].copy() for name, x in asked.items()}
            answer = self._user.step(memory, frame[episode].copy(), **more)
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise InputError(f"step of {self._name!r} must return its state and a deployment.")
            deployment = shaped(label, answer[1], *self.network.axes)
            states.append(answer[0])
            deployments.append(self.network.check_deployment(deployment, label).copy())
        return states, np.stack(deployments)
