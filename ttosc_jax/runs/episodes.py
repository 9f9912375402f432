"""The Python loop around the compiled training step: metrics, validation and checkpoints."""

import contextlib
import copy
import functools
import importlib
import math
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.state import COLUMNS, TrainState
from ttosc_jax.planning.placement.planner import compile_search
from ttosc_jax.policies.heuristics import Cloud
from ttosc_jax.policies.interface import Context
from ttosc_jax.runs import checkpoints, folder, metrics
from ttosc_jax.runs.assembly import training_world, validation_of
from ttosc_jax.runs.callbacks import Callback
from ttosc_jax.runs.hosts import by_writer, gathered, is_writer, stop_requests, together
from ttosc_jax.scenarios.world import World
from ttosc_jax.support import files
from ttosc_jax.support.progress import Progress
from ttosc_jax.support.runtime import numerics
from ttosc_jax.support.threads import meanwhile
from ttosc_jax.training.trainer import Trainer, runs_ahead

# Episodes between two checks on validation demand.
CHECK_EVERY = 5


def _restore(path: Path, config: Config, trainer: Trainer) -> tuple[TrainState, metrics.History]:
    with together():
        state, spans = trainer.initial_state(), [*trainer.local_envs.values()]
        arrays = checkpoints.load(path, warnings.warn, set_aside=is_writer(), envs=spans)
        state = checkpoints.fill(state, arrays, path) if arrays else state
        checkpoints.check_finite(state.all_weights, path)
        history = {name: [math.nan] * int(state.episode) for name in COLUMNS}
        stored = sorted(name for name in arrays or () if name.startswith("metrics."))
        history |= {name.removeprefix("metrics."): arrays[name].tolist() for name in stored}  # type: ignore[index]
        if state.episode > config.episodes:
            raise InputError(
                f"{path} has {state.episode} episodes, more than --episodes {config.episodes}."
            )
    by_writer(lambda: folder.update_config(path, config))
    by_writer(lambda: metrics.write(path, history))
    return trainer.to_devices(state), history


def play_episodes(
    path: Path, world: World, trainer: Trainer, callbacks: list[Callback], progress: Progress
) -> TrainState:
    config, validation = world.config, functools.cache(lambda: validation_of(training_world(world)))
    state, history = _restore(path, config, trainer)
    first, frames = len(history["episode"]), config.num_envs * world.env.frames
    if first:
        progress.note(f"Resuming after episode {first}.")
    if first < config.episodes:
        progress.stage("Compiling the training step")
    durations: list[float] = []
    # Tracing and much of compiling take only one core.
    preparations = _preparations(config, trainer.context, validation) if is_writer() else []
    episodes, start = trainer.episodes(state, config.episodes - first), time.perf_counter()
    with stop_requests() as stop_requested, _saver(path, trainer) as save:
        for done in range(first + 1, config.episodes + 1):
            # Where the device runs ahead, it also trains during the rest of this loop.
            start = start if runs_ahead() else time.perf_counter()
            with meanwhile(*preparations if done == first + 1 else ()):
                state, seen = next(episodes)
            durations.append(time.perf_counter() - start)
            start += durations[-1]
            if seen.bad_demand:
                raise world.env.demand.refusal(done)  # type: ignore[attr-defined]
            if not math.isfinite(seen.loss):
                raise InputError(
                    f"Training diverged in episode {done}: the loss or a weight is not finite. "
                    "Lower --learning-rate. Any checkpoint from before that is kept."
                )
            row = seen.columns() | {
                "episode": done,
                "frames": done * frames,
                "seconds": sum(history["seconds"][-1:]) + durations[-1],
                "validation_delay_s": math.nan,
            }
            with together():
                if is_writer() and done % CHECK_EVERY == 0 and (trial := validation()):
                    played = trial.play(world.learner_name, trainer.policy(state))
                    row["validation_delay_s"] = played.delay_s.mean()
                new = sorted(row.keys() - history.keys())
                history |= {name: [math.nan] * (done - 1) for name in new}
                for name, column in history.items():
                    column.append(float(row.get(name, math.nan)))
                if is_writer():
                    (metrics.write if new else metrics.append)(path, history)
                typical = statistics.median(durations[1:][-9:] or [0])
                progress.episode(done, config.episodes, row, frames, typical)

            try:
                by_writer(functools.partial(_call_back, callbacks, history))
            except BaseException:
                save(state, history)
                raise
            stop = stop_requested()
            if stop or done % config.checkpoint_every == 0 or done == config.episodes:
                save(state, history)
                if stop or stop_requested():
                    raise KeyboardInterrupt(f"Saved after episode {done}.")
    if capped := sum(history["capped_slots"]):
        progress.note(f"{capped:,.0f} slot(s) reached the iteration cap. Raise --max-iterations.")
    return state


def _call_back(callbacks: list[Callback], history: metrics.History) -> None:
    with numerics(users=True):
        for callback in callbacks:
            callback(len(history["episode"]), {name: x[-1] for name, x in history.items()})


def _preparations(config: Config, context: Context, validation: Any) -> list[Any]:
    """What the checks, the checkpoints and the results would otherwise begin with."""

    def score_once() -> None:
        if config.episodes >= CHECK_EVERY and (trial := validation()):
            trial.play("cloud", Cloud(context))

    search = functools.partial(compile_search, context.system, context.limits)
    plots = functools.partial(importlib.import_module, "ttosc_jax.reports.plots")
    return [*[search] * config.evaluation.compare, score_once, checkpoints.load_library, plots]


@contextlib.contextmanager
def _saver(path: Path, trainer: Trainer) -> Iterator[Callable[[TrainState, metrics.History], None]]:
    """A function that saves a checkpoint. Where the device runs ahead, another thread writes it.

    The next call and the end of the block wait for that, and raise its error.
    """
    writing: list[Future[None]] = []

    def wait() -> None:
        while writing:
            writing.pop().result()

    def save(state: TrainState, history: metrics.History) -> None:
        wait()
        given = (path, trainer, *trainer.to_host(state), copy.deepcopy(history))
        if runs_ahead():
            writing.append(thread.submit(_save, *given))
        else:
            _save(*given)

    with ThreadPoolExecutor(1) as thread:
        try:
            yield save
        finally:
            wait()


def _save(
    path: Path,
    trainer: Trainer,
    state: TrainState,
    parts: dict[range, TrainState],
    history: metrics.History,
) -> None:
    arrays = checkpoints.named(state)
    arrays |= {f"metrics.{name}": np.array(column) for name, column in history.items()}
    staged = None
    if parts:
        staged = path / gathered(files.unfinished_name(path).name)[0]
        by_writer(staged.mkdir)
        with together():
            for envs, part in parts.items():
                checkpoints.save_part(staged, envs, checkpoints.named(part))
    every = (staged, trainer.all_envs) if staged else None
    by_writer(lambda: checkpoints.save(path, int(state.episode), arrays, every))
