"""What a run carries from episode to episode, and the Adam step that all its networks take."""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

AXIS = "envs"
ADAM = optax.scale_by_adam()


class Learning(NamedTuple):
    params: Any
    target: Any  # None when nothing bootstraps
    adam: Any  # its count is the number of updates

    @classmethod
    def start(cls, params: Any, bootstraps: bool) -> "Learning":
        zeros = jax.tree.map(np.zeros_like, params)
        adam = optax.ScaleByAdamState(np.zeros((), np.int32), zeros, zeros)  # type: ignore[arg-type]
        return cls(params, params if bootstraps else None, adam)

    def descend(self, gradient: Any, steps: Any) -> "Learning":
        """`steps` is one step size, or one for each branch at the top of the weights."""
        direction, adam = ADAM.update(jax.lax.pmean(gradient, AXIS), self.adam)

        def move(step: Any, params: Any, along: Any) -> Any:
            return jax.tree.map(lambda p, d: p - step * d, params, along)

        return self._replace(params=jax.tree.map(move, steps, self.params, direction), adam=adam)


class TrainState(NamedTuple):
    """Random keys follow from the seed and `episode`."""

    learning: Any
    replay: Any
    episode: Any
    router: Any = None  # the `Learning` of a learned routing
    slots: Any = None  # and its replay
