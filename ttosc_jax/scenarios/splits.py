"""Splits demand in three: for training, for validation, and held out for the results."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax.config.evaluation import Evaluation
from ttosc_jax.config.inputs import Log
from ttosc_jax.core.demand import Demand
from ttosc_jax.core.device import on_host
from ttosc_jax.core.env import Conditions, Env
from ttosc_jax.core.errors import InputError
from ttosc_jax.dynamics.daily import DailyDemand
from ttosc_jax.dynamics.logged import LoggedDemand
from ttosc_jax.dynamics.movement import MovingDemand
from ttosc_jax.dynamics.user_demand import UserDemand
from ttosc_jax.inputs.trace import Trace
from ttosc_jax.support.programs import Program
from ttosc_jax.support.threads import in_threads

# Random streams of the scenario seed. Training folds small numbers into its own seed.
STREAMS = {"held_out": 2**31 - 1, "history": 2**31 - 2, "validation": 2**31 - 4}
# Planner and bound work on K x M x M x J entries a frame. By default this many are evaluated.
EVALUATION_ENTRIES = 2**25
# The past that policies recall: at most so much of a log, or these drawn episodes and frames.
PAST_FRAMES, PAST_ENTRIES, DRAWN_PAST = 1024, 2**26, (8, 12)
# With its gaps, a past is at most this many times as long.
GAP_ROOM = 4
# Entries of demand that are drawn at once.
DRAWN_ENTRIES = 2**17
# An interval needs several episodes, so a short log is cut into at least this many.
FEWEST_EPISODES = 8


class Episodes(NamedTuple):
    """Each one's first frame is only an observation."""

    demand: np.ndarray  # [episodes, frames, K, M, J]
    conditions: Conditions  # [episodes, frames, ...]
    starts: Any = None  # [episodes] in a log, the first slot of each
    time_of_day: Any = None  # [episodes, frames] as each begins, from 0 to 1


@dataclasses.dataclass(frozen=True)
class SplitLog:
    """A log in the order of time. Policies learn from all that lies before the scored part."""

    trace: Trace
    settings: Log
    split: str
    slots: int  # of a frame
    seen: int = 0  # agents trained on the slots before this one, so none of those is scored

    @property
    def scored(self) -> tuple[int, int]:
        """The first slot and the end."""
        later = round(self.settings.train_share * len(self.trace.counts))
        if self.split == "validation":
            return round((1 - self.settings.validation_share) * later), later
        return later, len(self.trace.counts)

    @property
    def history(self) -> np.ndarray:
        return self.trace.counts[: self.scored[0]]

    def training(self, frames: int) -> tuple[LoggedDemand, int]:
        """With the frames of an episode: at most `frames`, and fewer if stretches are short."""
        spans = self._spans("earlier", 0, len(self.history))
        self._spans("later", *self.scored)
        # The longest episode for which the stretches that hold half of the slots are long enough.
        lengths = np.sort([stop - start for start, stop in spans])
        typical = lengths[np.searchsorted(np.cumsum(lengths), lengths.sum() / 2)]
        frames = min(frames, int(typical) // self.slots)
        starts = np.concatenate([np.arange(a, b - frames * self.slots + 1) for a, b in spans])
        arrays = (jnp.asarray(self.history), jnp.asarray(starts, jnp.int32))
        return LoggedDemand(*arrays, int(self.trace.counts.max()), self.slots), frames

    def cut(self, episodes: int, scored: int) -> tuple[np.ndarray, np.ndarray]:
        """The first slots and the demand of episodes, with at most these sizes."""
        first, end = self.scored
        if end - self.seen < 2 * self.slots:
            raise InputError(
                f"The agents trained on all of the {self.split} part of {self.settings.label}, or "
                "on all but a frame. Score later demand, or train with the same split."
            )
        # An episode starts on the last frame of the one before, so no frame is scored twice.
        spans = self._spans("later", max(first, self.seen), end)
        available = [(stop - start) // self.slots - 1 for start, stop in spans]
        scored = min(scored, max(available), max(1, sum(available) // FEWEST_EPISODES))
        length = (scored + 1) * self.slots
        every = [s for a, b in spans for s in range(a, b - length + 1, scored * self.slots)]
        starts = evenly(np.array(every), episodes)
        counts = np.stack([self.trace.counts[s : s + length] for s in starts]).astype(np.float32)
        return starts, counts.reshape(len(starts), scored + 1, self.slots, *counts.shape[2:])

    def time_of_day(self) -> np.ndarray | None:
        """[slots + 1] as each slot begins, and as the last ends. None for a log without times."""
        if not self.trace.starts_s:
            return None
        times_s = self.trace.times_s(self.settings.slot_seconds)
        times_s = np.append(times_s, times_s[-1] + self.settings.slot_seconds)
        return (times_s / self.settings.day_seconds % 1).astype(np.float32)

    def past(self, ends: Any) -> np.ndarray:
        """[E, F, K, M, J] the frames before each of these slots."""
        most = max(1, PAST_ENTRIES // (len(ends) * self.slots * self.trace.counts[0].size))
        frames = min(-(-max(ends) // self.slots), PAST_FRAMES, most)
        room = min(GAP_ROOM * frames, most)
        return self.trace.frames_before(ends, frames, room, self.slots, self.settings.slot_seconds)

    def _spans(self, part: str, first: int, end: int) -> list[tuple[int, int]]:
        """The stretches of at least two frames."""
        edges = np.unique(self.trace.stretches.clip(first, end)).tolist()
        if spans := [(a, b) for a, b in itertools.pairwise(edges) if b - a >= 2 * self.slots]:
            return spans
        raise InputError(
            f"The {part} part of {self.settings.label} has no two frames ({2 * self.slots} slots) "
            f"in a row, for the split {self.split}: the log has {len(self.trace.counts):,} slots "
            f"of {self.settings.slot_seconds:g} s in {len(self.trace.stretches) - 1:,} "
            "stretch(es). Change --slot-seconds, or lower --slots-per-frame."
        )


@on_host()
def scored_episodes(
    env: Env, log: SplitLog | None, settings: Evaluation, seed: int, day_frames: int
) -> Episodes:
    entries = env.demand.slots * env.network.num_cells**2 * env.network.num_services
    budget = settings.eval_frames or max(FEWEST_EPISODES, EVALUATION_ENTRIES // entries)
    episodes = min(settings.eval_episodes, budget)
    scored = min(env.frames - 1, budget // episodes)
    if log:
        starts, demand = log.cut(episodes, scored)
        slots = starts[:, None] + log.slots * np.arange(demand.shape[1])
        time_of_day = None if (times := log.time_of_day()) is None else times[slots]
    else:
        starts = np.zeros(episodes, int)
        demand = drawn(env, seed, settings.split, episodes, scored + 1)
        frames = _first_frames(env, seed, settings.split, episodes)[:, None] + np.arange(scored + 1)
        time_of_day = (frames % day_frames / day_frames).astype(np.float32)
    conditions = Conditions()
    if env.has_options:
        key, numbers = stream_key(seed, settings.split), map(np.arange, demand.shape[:2])
        conditions = jax.device_get(_conditions(env, key, starts, *numbers))
    return Episodes(demand, conditions, starts, time_of_day)


def _first_frames(env: Env, seed: int, stream: str, episodes: int) -> np.ndarray:
    """[episodes] the frame of the day with which each drawn one begins."""
    if not isinstance(env.demand, DailyDemand):
        return np.zeros(episodes, int)
    return np.asarray(_start(env.demand, stream_key(seed, stream), np.arange(episodes)).frame)


@on_host()
def drawn(
    env: Env, seed: int, stream: str, episodes: int, frames: int, slots: Any = ...
) -> np.ndarray:
    """[episodes, frames, K, M, J], or only these `slots` of each frame.

    It is drawn a frame at a time, in batches of one size, so that one program serves all requests.
    An accelerator would round otherwise, and now and then swap two ranks, so the host draws it.
    """
    size, key = (
        int(np.clip(DRAWN_ENTRIES // np.prod(env.frame_shape), 1, 32)),
        stream_key(seed, stream),
    )

    def batch(first: int) -> np.ndarray:
        state, kept = _start(env.demand, key, first + np.arange(size)), []
        for _ in range(frames):
            state, demand = _next_frame(env.demand, state)
            kept.append(np.asarray(demand)[: episodes - first, slots])
        return np.stack(kept, 1)

    counts = np.concatenate(in_threads(batch, range(0, episodes, size)))
    return env.network.check_demand(counts, f"The {stream} demand")


def drawn_past(env: Env, seed: int) -> np.ndarray:
    """[F, K, M, J] a few episodes in a row. A large network's are shorter, and then fewer."""
    (episodes, frames), most = DRAWN_PAST, max(1, PAST_ENTRIES // int(np.prod(env.frame_shape)))
    if isinstance(env.demand, DailyDemand):  # one run of whole days, since a cycle has to go on
        frames = min(most, PAST_FRAMES, episodes * env.demand.day_frames)
        return drawn(env, seed, "history", 1, frames)[0]
    if _changes_over_episode(
        env
    ):  # a part of each would repeat with a length that it does not have
        frames = min(env.frames, most)
        episodes = min(episodes, max(1, min(most, PAST_FRAMES) // frames))
    else:
        frames = min(frames, max(1, most // episodes))
    return drawn(env, seed, "history", min(episodes, most), frames).reshape(-1, *env.frame_shape)


def pasts_of_day(env: Env, seed: int, past: np.ndarray, time_of_day: np.ndarray) -> np.ndarray:
    """[E, F, K, M, J] parts of the `drawn_past` of daily demand, which end at these times [E]."""
    assert isinstance(env.demand, DailyDemand)
    day = env.demand.day_frames
    end = _first_frames(env, seed, "history", 1) + len(past)
    late = (end - np.round(time_of_day * day).astype(int)) % day
    frames = min(len(past) - late.max(), PAST_ENTRIES // (len(late) * past[0].size))
    return past[(len(past) - late[:, None] + np.arange(-max(frames, 1), 0)).clip(0)]


def drawn_slots(env: Env, seed: int, count: int) -> np.ndarray:
    """At most [count, M, J], from as many episodes as the network's size allows."""
    if _changes_over_episode(env):
        episodes = int(np.clip(PAST_ENTRIES // (env.frames * np.prod(env.frame_shape)), 1, 64))
        slots = drawn(env, seed, "history", episodes, env.frames, slice(1 + count // episodes))
        slots = slots.reshape(-1, *env.frame_shape[1:])
        return slots[np.random.RandomState(0).permutation(len(slots))[:count]]
    each = min(env.demand.slots, -(-count * int(np.prod(env.frame_shape)) // PAST_ENTRIES))
    slots = drawn(env, seed, "history", -(-count // each), 1, slice(each))
    return slots.reshape(-1, *env.frame_shape[1:])[:count]


def _changes_over_episode(env: Env) -> bool:
    """Whether an episode's first frames may be unlike its later ones."""
    return isinstance(env.demand, UserDemand | MovingDemand)


def evenly(items: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of them, from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


def stream_key(seed: int, stream: str) -> jax.Array:
    return jax.random.fold_in(jax.random.key(seed), STREAMS[stream])


@Program
def _start(demand: Demand, key: jax.Array, numbers: Any) -> Any:
    return jax.vmap(lambda number: demand.start(jax.random.fold_in(key, number)))(numbers)


@Program
def _next_frame(demand: Demand, states: Any) -> tuple[Any, jax.Array]:
    return jax.vmap(demand.next_frame)(states)


@Program
def _conditions(env: Env, key: jax.Array, slots: Any, numbers: Any, frames: Any) -> Conditions:
    def episode(slot: jax.Array, number: jax.Array) -> Conditions:
        luck = env.first_luck(jax.random.fold_in(key, number), slot)
        return jax.lax.scan(lambda luck, _: env.next_conditions(luck), luck, frames)[1]

    return jax.vmap(episode)(slots, numbers)
