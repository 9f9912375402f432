"""Synthetic demand with a daily cycle: each phase of the day has lasting tastes of its own."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.config.scenario import Scenario
from ttosc_jax.core.demand import FLOAT, INT, Popularity, ZipfDemand
from ttosc_jax.dynamics.draws import draw_lasting_scores


class Day(NamedTuple):
    tastes: Popularity
    frame: Array  # of the day, which comes next


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DailyDemand:
    """An episode starts at any frame of the day."""

    tastes: ZipfDemand
    lasting: Any  # [phases, 1 + M, J]
    day_frames: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, scenario: Scenario, tastes: ZipfDemand) -> "DailyDemand":
        phases = [draw_lasting_scores(scenario, phase) for phase in range(scenario.day_phases)]
        # A part that is switched off stays so: weights replace what all cells have in common.
        lasting = jax.numpy.asarray(phases, FLOAT) * (tastes.lasting != 0)[None]
        return cls(tastes, lasting, scenario.day_frames)

    @property
    def slots(self) -> int:
        return self.tastes.slots

    @property
    def largest_count(self) -> int:
        return self.tastes.largest_count

    def start(self, key: Array) -> Day:
        frame = jax.random.randint(jax.random.fold_in(key, 3), (), 0, self.day_frames, INT)
        return Day(self.tastes.start(key), frame)

    def next_frame(self, state: Day) -> tuple[Day, Array]:
        lasting = self.lasting[state.frame * len(self.lasting) // self.day_frames]
        tastes, counts = dataclasses.replace(self.tastes, lasting=lasting).next_frame(state.tastes)
        return Day(tastes, (state.frame + 1) % self.day_frames), counts


class Clock(NamedTuple):
    """A synthetic day has so many frames. A log has its own times."""

    day_frames: Any
    of_slots: Any = None  # [slots of the log + 1] the time of day as each begins

    def time_of_day(self, demand: Any, played: Any) -> Any:
        """From 0 to 1, as the next frame begins, given the demand's state and the frames played."""
        if self.of_slots is not None:
            return jnp.asarray(self.of_slots).at[demand].get(mode="clip")
        frame = demand.frame if isinstance(demand, Day) else played
        return frame % self.day_frames / self.day_frames
