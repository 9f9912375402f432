"""The host's side of training: episodes, checkpoints, and the evaluation at the end."""

import contextlib
import dataclasses
import math
import os
import shlex
import statistics
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from ttosc_jax.config import Config, Evaluation
from ttosc_jax.errors import InputError
from ttosc_jax.experiments.comparison import compare
from ttosc_jax.experiments.dynamic_held_out import held_out_of
from ttosc_jax.learning.loop import TrainState
from ttosc_jax.learning.trainer import Trainer, check_trainable, choose_devices
from ttosc_jax.model.network import Network
from ttosc_jax.policies.learned import as_policy
from ttosc_jax.runs import checkpoints, files, folder, metrics
from ttosc_jax.runs.findings import findings
from ttosc_jax.runs.interrupts import stop_requests
from ttosc_jax.runs.memory import check_memory
from ttosc_jax.runs.progress import Progress, progress_on
from ttosc_jax.runs.run import Run
from ttosc_jax.world import World, build_world

# The settings that leave a run's past as it is.
RESUMABLE = (
    "episodes",
    "checkpoint_every",
    *(f.name for f in dataclasses.fields(Evaluation)),
    "hysteresis",
    "whole_tasks",
    "deadline_s",
)


def run_training(
    config: Config | None = None,
    out: str | os.PathLike[str] | None = None,
    *,
    network: Network | None = None,
    quiet: bool = False,
) -> Run:
    """Train, evaluate and plot into the new folder `out`, by default one under `runs/`.

    A `network` of your own replaces the one that the config would draw.
    """
    world = build_world(Config() if config is None else config, network)
    check_trainable(world.config)
    check_memory(world, choose_devices(world.config))
    if out is None and jax.process_count() > 1:
        raise InputError("Several processes need the same --out, on a file system that all see.")
    path = files.default_path(world.config.algorithm) if out is None else Path(out)
    files.check_free(path)
    _wait_for_all("checked")
    if _is_writer():
        folder.create(path, world)
    _wait_for_all("created")
    return _work(path, world, quiet)


def resume_training(
    run_dir: str | os.PathLike[str], *, quiet: bool = False, **settings: Any
) -> Run:
    """Go on from the newest whole checkpoint, with the results of an unbroken run.

    `settings` may change `episodes`, `checkpoint_every` and those of the evaluation.
    """
    run = Run(run_dir)
    config, before = run.config.replace(**settings), run.config.settings()
    for name, value in config.settings().items():
        if value != before[name] and name not in RESUMABLE:
            raise InputError(
                f"{run.path} was started with {name} = {before[name]!r}, which cannot become "
                f"{value!r}. On resuming, only these may change: {', '.join(RESUMABLE)}."
            )
    world = build_world(config, run.network, folder.read_log(run.path, config), run._inventory)
    check_memory(world, choose_devices(config))
    return _work(run.path, world, quiet)


def _work(path: Path, world: World, quiet: bool) -> Run:
    resume = f"python -m ttosc_jax.train --resume {shlex.quote(str(path))}"
    lock = folder.locked(path) if _is_writer() else contextlib.nullcontext()
    try:
        with lock, progress_on(sys.stdout if _is_writer() and not quiet else None) as progress:
            trainer = Trainer(world)
            progress.note(_describe(path, trainer))
            state = _train(path, trainer, progress)
            if _is_writer():
                _evaluate(path, trainer, state, progress)
    except KeyboardInterrupt as stop:
        raise KeyboardInterrupt(f"{str(stop) or 'Stopped.'} Continue with: {resume}") from None
    except OSError as error:
        error.add_note(f"Earlier checkpoints are whole. Once that is mended, run: {resume}")
        raise
    _wait_for_all("evaluated")
    return Run(path)


def _describe(path: Path, trainer: Trainer) -> str:
    world, used = trainer.world, trainer.mesh.size
    config, kind = world.config, jax.devices()[0].device_kind
    lines = world.summary().splitlines()
    lines.append(
        f"{path}: {config.algorithm} on {len(world.cells)} cells x {len(world.services)} services, "
        f"{config.num_envs} environment(s) x {config.episodes} episode(s) of {world.env.frames} "
        f"frames, on {used} {kind} device(s)."
    )
    if used < jax.device_count():
        lines.append(
            f"Using {used} of {jax.device_count()} devices, since their number must divide both "
            f"--num-envs ({config.num_envs}) and --batch-size ({config.learner.batch_size})."
        )
    return "\n".join(lines)


def _restore(path: Path, trainer: Trainer) -> tuple[TrainState, metrics.History]:
    state, config = trainer.initial_state(), trainer.world.config
    history: metrics.History = {name: [] for name in metrics.COLUMNS}
    if arrays := checkpoints.load(path, warnings.warn, set_aside=_is_writer()):
        state = checkpoints.fill(state, arrays, path)
        history = {name: arrays[f"metrics.{name}"].tolist() for name in history}
    if state.episode > config.episodes:
        raise InputError(
            f"{path} has trained {state.episode} episodes, more than --episodes {config.episodes}."
        )
    _wait_for_all("restored")
    if _is_writer():
        if config != folder.read_config(path):
            folder.write_config(path, config)
        metrics.write(path, history)
    return trainer.to_devices(state), history


def _train(path: Path, trainer: Trainer, progress: Progress) -> TrainState:
    config = trainer.world.config
    state, history = _restore(path, trainer)
    first, frames = len(history["episode"]), config.num_envs * trainer.world.env.frames
    if first:
        progress.note(f"Resuming after episode {first}.")
    if first < config.episodes:
        progress.stage("Compiling the training step")
    durations: list[float] = []
    with stop_requests() as stop_requested:
        for done in range(first + 1, config.episodes + 1):
            start = time.perf_counter()
            state, seen = trainer.play(state, done - 1)
            durations.append(time.perf_counter() - start)
            if not math.isfinite(seen.loss):
                raise InputError(f"Training diverged in episode {done}. Lower --learning-rate.")
            row = seen._asdict() | {
                "episode": done,
                "frames": done * frames,
                "updates": trainer.updates(state),
                "seconds": sum(history["seconds"][-1:]) + durations[-1],
                "epsilon": trainer.rates(done - 1).epsilon,
            }
            for name, column in history.items():
                column.append(float(row[name]))
            if _is_writer():
                metrics.append(path, history)
            typical = statistics.median(durations[1:][-9:] or [0])
            progress.episode(done, config.episodes, row["delay_s"], frames, typical)

            stop = stop_requested()
            if stop or done % config.checkpoint_every == 0 or done == config.episodes:
                arrays = checkpoints.named(trainer.to_host(state))
                arrays |= {f"metrics.{name}": np.array(history[name]) for name in history}
                if _is_writer():
                    checkpoints.save(path, done, arrays)
                del arrays
                if stop or stop_requested():
                    raise KeyboardInterrupt(f"Saved after episode {done}.")
    if capped := sum(history["capped_slots"]):
        progress.note(f"{capped:,.0f} slot(s) reached the iteration cap. Raise --max-iterations.")
    return state


def _evaluate(path: Path, trainer: Trainer, state: TrainState, progress: Progress) -> None:
    from ttosc_jax.reports.page import write_report
    from ttosc_jax.runs import plots  # Matplotlib is slow to load

    config = trainer.world.config
    learned = {str(config.algorithm): as_policy(trainer.policy(state), trainer.world)}
    held_out = held_out_of(trainer.world)
    results, played = compare(held_out, learned, progress.stage)
    results["trained_episodes"] = config.episodes
    files.write_json(path / "results.json", results)
    progress.stage("Plotting")
    plots.draw_results(path, results, list(learned))
    plots.draw_learning_curve(path, metrics.read(path), results, config.algorithm)
    name = config.algorithm
    write_report(
        path / "report.html", findings(held_out, name, learned[name], played[name], results)
    )


def _is_writer() -> bool:
    return jax.process_index() == 0


def _wait_for_all(name: str) -> None:
    if jax.process_count() > 1:
        multihost_utils.sync_global_devices(name)
