"""Demand from a user's function, which draws a whole episode at once."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.config.scenario import Scenario
from ttosc_jax.core.arrays import require
from ttosc_jax.core.errors import InputError
from ttosc_jax.support.user_objects import UserObject, first_line


class Drawn(NamedTuple):
    frames: Array  # [F, K, M, J]
    played: Array


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class UserDemand:
    """Past its `frames`, an episode repeats itself."""

    function: UserObject  # (key, frames) -> [F, K, M, J]
    frames: int
    slots: int
    # Each service's tasks in one episode, by which a run tells the function from an edited one.
    marks: tuple[float, ...] = dataclasses.field(compare=False)
    largest_count = math.inf

    @classmethod
    def of(cls, function: UserObject, scenario: Scenario) -> "UserDemand":
        """Tried out now, so that a fault does not surface deep inside a compiled program."""
        frames, name = scenario.frames_per_episode, f"demand {function.name}"
        wanted = (frames, scenario.slots_per_frame, scenario.num_cells, scenario.num_services)
        try:
            draw = jax.jit(jax.vmap(lambda key: jnp.asarray(function.value(key, frames), float)))
            with jax.core.eval_context():
                sample = np.asarray(draw(jax.random.key(0)[None]))[0]
        except Exception as error:
            raise InputError(
                f"The {name} must be a pure function (key, frames) in jax.numpy, which works "
                f"under jit and vmap. {first_line(error)}"
            ) from error
        if sample.shape != wanted:
            raise InputError(
                f"The {name} gives the shape {list(sample.shape)}, but the config needs "
                f"{list(wanted)}: frames_per_episode, slots_per_frame, num_cells, num_services."
            )
        require(name, sample, _are_counts(sample), "a count from 0 to 1e12")
        return cls(function, *wanted[:2], tuple(sample.sum((0, 1, 2), dtype=float).tolist()))

    def start(self, key: Array) -> Drawn:
        return Drawn(jnp.asarray(self.function.value(key, self.frames), float), jnp.int32(0))

    def screened(self, state: Drawn) -> tuple[Drawn, Array]:
        """With 0 for what is no count, on which the solver would not end; and whether any was."""
        good = _are_counts(state.frames)
        return state._replace(frames=jnp.where(good, state.frames, 0)), ~good.all()

    def refusal(self, episode: int) -> InputError:
        return InputError(
            f"In episode {episode} of training, the demand {self.function.name} gave a number "
            "that is no count from 0 to 1e12: a negative one, NaN or infinity."
        )

    def next_frame(self, state: Any) -> tuple[Drawn, Array]:
        return state._replace(played=state.played + 1), state.frames[state.played % self.frames]


def _are_counts(demand: Any) -> Any:
    return (demand >= 0) & (demand <= 1e12)
