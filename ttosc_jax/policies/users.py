"""A user's own policy or function, played an episode at a time."""

import contextlib
import inspect
import types
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ttosc_jax.model.arrays import shaped
from ttosc_jax.policies.interface import Context, Policy
from ttosc_jax.support.errors import InputError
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


def as_policy(name: str, own: Any, context: Context) -> Policy:
    return own if isinstance(own, Policy) else _Users(name, own, context)


def _takes(method: Any, name: str) -> bool:
    with contextlib.suppress(ValueError):  # a built-in may have no signature
        return name in inspect.signature(method).parameters
    return False


class _Users(Policy):
    thread_safe = False
    keeps_rules = True  # as far as is known: each deployment is checked

    def __init__(self, name: str, own: Any, context: Context) -> None:
        super().__init__(context)
        if isinstance(own, type):
            raise InputError(f"Policy {name!r} is a class. Give an instance: {own.__name__}().")
        if not all(callable(getattr(own, method, None)) for method in ("init", "step")):
            if not callable(deploy := own):
                raise InputError(f"Policy {name!r} must be a function, or have init and step.")
            own = types.SimpleNamespace(
                sees="last frame", init=tuple, step=lambda state, frame: (state, deploy(frame))
            )
        self._name, self._own, self.sees = name, own, str(getattr(own, "sees", "past frames"))

    @numerics(users=True)
    def init(self, episodes: int | None = None, past: Any = None) -> Any:
        count = episodes or 1
        if not _takes(self._own.init, "history"):
            return [self._own.init() for _ in range(count)]
        if past is None:
            return [self._own.init(history=self._context.past().copy()) for _ in range(count)]
        pasts = past() if callable(past) else past
        # Empty frames at the start only give the episodes of a batch one length.
        return [self._own.init(history=x[x.any((1, 2, 3)).argmax() :].copy()) for x in pasts]

    @numerics(users=True)
    def step(
        self, state: Any, frame: Any, stored: Any = None, clock: Any = None
    ) -> tuple[Any, Any]:
        states, deployments, label = [], [], f"The deployment of {self._name!r}"
        known = {"stored": stored, "clock": clock}
        asked = {n: x for n, x in known.items() if x is not None and _takes(self._own.step, n)}
        for episode, own in enumerate(state):
            more = {name: x[episode].copy() for name, x in asked.items()}
            answer = self._own.step(own, frame[episode].copy(), **more)
            if not isinstance(answer, tuple | list) or len(answer) != 2:
                raise InputError(f"step of {self._name!r} must return its state and a deployment.")
            deployment = shaped(label, answer[1], *self.network.axes)
            states.append(answer[0])
            deployments.append(self.network.check_deployment(deployment, label).copy())
        return states, np.stack(deployments)
