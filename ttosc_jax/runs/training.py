"""Starting or resuming a training run, and the evaluation at its end."""

import contextlib
import functools
import shlex
import sys
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax

from ttosc_jax.config.whole import Config, config_or_default, settings_of
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network
from ttosc_jax.core.state import TrainState
from ttosc_jax.reports.page import write_report
from ttosc_jax.runs import folder, metrics, user_parts
from ttosc_jax.runs.assembly import config_for, trainer_of, trial_of
from ttosc_jax.runs.callbacks import Callback, checked_callbacks
from ttosc_jax.runs.episodes import play_episodes
from ttosc_jax.runs.evaluation import findings, judge
from ttosc_jax.runs.hosts import by_writer, gathered, is_writer, together
from ttosc_jax.runs.memory import check_memory
from ttosc_jax.runs.networks import on_networks, other_worlds
from ttosc_jax.runs.run import Run, as_run, model_of
from ttosc_jax.runs.sources import changed_config
from ttosc_jax.runs.tuning import keep_weights
from ttosc_jax.scenarios.world import World, build_world
from ttosc_jax.support import files
from ttosc_jax.support.progress import Progress, progress_on
from ttosc_jax.support.runtime import numerics
from ttosc_jax.support.threads import in_threads
from ttosc_jax.support.user_objects import UserParts
from ttosc_jax.training.trainer import Trainer

# The settings that leave a run's past as it is.
RESUMABLE = (
    *("episodes", "checkpoint_every", "hysteresis", "whole_tasks", "deadline_s"),
    *(name for name in settings_of("evaluation") if name != "split"),
)
PATHS = ("trace", "sites", "services", "links", "outages", "topology")


@numerics()
def run_training(
    config: Config | None = None,
    out: files.PathLike | None = None,
    *,
    network: Network | None = None,
    model: CostModel | None = None,
    q_network: Any = None,
    demand: Any = None,
    learner: Any = None,
    networks: Any = None,
    callbacks: Iterable[Callback] = (),
    quiet: bool = False,
) -> Run:
    """Train agents under `config`, compare them with the baselines, and return the `Run`.

    - `out`: a new folder for checkpoints, results and plots, by default one under `runs/`.
    - `network`, `model`: replace the network that the config would draw, and the paper's cost
      model.
    - `q_network`: a Flax module for one agent, from its cell's last frame `[K, J]` to scores `[J]`.
    - `demand`: a function `(key, frames)` that gives an episode's task counts `[F, K, M, J]`, under
      `jit` and `vmap`.
    - `learner`: a `Learner`, in place of the config's algorithm.
    - `networks`: a function from a key to a `Network`, under `jit` and `vmap`. Each environment
      then trains on a new one in each episode.
    - `callbacks`: functions that are called with `(episode, metrics)` after every episode.
    - `quiet`: print no progress.
    """
    with together():
        user, callbacks = (
            UserParts.of(q_network, demand, learner, networks),
            checked_callbacks(callbacks),
        )
        config = config_for(config_or_default(config), user)
        world = build_world(config, network, model, user=user)
        trainer = _trainer(world)
        if out is None and jax.process_count() > 1:
            raise InputError(
                "Several processes need the same --out, on a file system that all see."
            )
        path = files.free_path(out, world.learner_name)
    _check_alike(world)
    by_writer(lambda: folder.create(path, world))
    return _work(path, world, trainer, callbacks, quiet)


@numerics()
def resume_training(
    run_dir: files.PathLike,
    *,
    model: CostModel | None = None,
    q_network: Any = None,
    demand: Any = None,
    learner: Any = None,
    networks: Any = None,
    callbacks: Iterable[Callback] = (),
    quiet: bool = False,
    **settings: Any,
) -> Run:
    """Continue the run in `run_dir` from its newest whole checkpoint, and return the `Run`.

    The results equal those of an unbroken run. `settings` may change `episodes`, `checkpoint_every`
    and those of the evaluation. A run stores no code, so pass again any `model`, `q_network`,
    `demand`, `learner` or `networks` that it had. The rest is as in `run_training`.
    """
    with together():
        run = as_run(run_dir, model, UserParts.of(q_network, demand, learner, networks))
        callbacks = checked_callbacks(callbacks)
        user_parts.check(run.path, run._user, *UserParts._fields)
        config = changed_config(run, settings, RESUMABLE, "On resuming")[0]
        trace = folder.read_log(run.path, config)
        model = model_of(run, to_train=True)
        world = build_world(config, run.network, model, trace, run._inventory, user=run._user)
        user_parts.check_same_demand(run.path, world.env.demand)
        trainer = _trainer(world)
    _check_alike(world)
    return _work(run.path, world, trainer, callbacks, quiet)


def _trainer(world: World) -> Trainer:
    check_memory(world)
    trainer = trainer_of(world)
    _other_worlds(world, trainer)
    if world.user.learner:
        trainer.try_out()
    return trainer


def _other_worlds(world: World, trainer: Trainer) -> list[World]:
    return other_worlds(world, [world.learner_name] * (not trainer.algorithm.shipped_as))


def _check_alike(world: World) -> None:
    """Processes that differ in these would wait for each other for ever."""
    # Hosts may keep the same files at different paths.
    settings = {n: x for n, x in world.config.settings().items() if n not in PATHS}
    digests = gathered(" ".join(str(zlib.crc32(repr(x).encode())) for x in settings.values()))
    for name, *each in zip(settings, *map(str.split, digests), strict=True):
        if len(set(each)) > 1:
            raise InputError(f"The processes differ in {name}. Start the same command on each.")


def _work(
    path: Path, world: World, trainer: Trainer, callbacks: list[Callback], quiet: bool
) -> Run:
    resume = f"python -m ttosc_jax.train --resume {shlex.quote(str(path))}"
    if parts := "".join(f", {name}=..." for name, part in world.user._asdict().items() if part):
        resume = f"ttosc_jax.resume_training({str(path)!r}{parts})"
    stream = sys.stdout if is_writer() and not quiet else None
    try:
        with contextlib.ExitStack() as stack, progress_on(stream) as progress:
            by_writer(lambda: stack.enter_context(folder.locked(path)))
            progress.note(_describe(path, world, trainer))
            state = play_episodes(path, world, trainer, callbacks, progress)
            by_writer(lambda: _evaluate(path, world, trainer, state, progress))
    except KeyboardInterrupt as stop:
        raise KeyboardInterrupt(f"{str(stop) or 'Stopped.'} Continue with: {resume}") from None
    except OSError as error:
        error.add_note(f"Earlier checkpoints are whole. Once that is mended, run: {resume}")
        raise
    return as_run(path, world.user_model, world.user)


def _describe(path: Path, world: World, trainer: Trainer) -> str:
    config, used, kind = world.config, trainer.mesh.size, jax.devices()[0].device_kind
    lines, (_, cells, services) = world.summary().splitlines(), world.env.frame_shape
    lines.append(
        f"{path}: {world.learner_name} on {cells} cells x {services} services, "
        f"{config.num_envs} environment(s) x {config.episodes} episode(s) of {world.env.frames} "
        f"frames, routed by {config.solver.routing}, on {used} {kind} device(s)."
    )
    if used < jax.device_count():
        lines.append(
            f"Using {used} of {jax.device_count()} devices, since their number must divide both "
            f"--num-envs ({config.num_envs}) and --batch-size ({config.learner.batch_size})."
        )
    group, wanted = trainer.sizes.group, config.learner.group_size
    if trainer.algorithm.in_groups and group < wanted:
        lines.append(
            f"Groups have {group} environment(s) and not {wanted}, since they must divide "
            f"--num-envs ({config.num_envs}) and need a --temperature above 0."
        )
    return "\n".join(lines)


def _evaluate(
    path: Path, world: World, trainer: Trainer, state: TrainState, progress: Progress
) -> None:
    (params, router), facts = trainer.weights(state), dict[str, Any]()
    if trainer.algorithm.shipped_as:
        params, facts = keep_weights(path, world, trainer.algorithm, params, progress)
    make = functools.partial(trainer.algorithm.policy, params=params, router=router)
    name, policy = world.learner_name, make(trainer.context)
    trial = trial_of(world, trainer.context)
    comparison = judge(world, trainer.context, trial, {name: policy}, progress, explain=name)
    others, over_many = _other_worlds(world, trainer), [name] * bool(world.env.variants)
    results = (
        comparison.results | facts | on_networks(world, others, {name: make}, over_many, progress)
    )
    files.write_json(path / "results.json", results | {"trained_episodes": world.config.episodes})
    progress.stage("Plotting")

    def plot() -> None:
        from ttosc_jax.reports import plots  # Matplotlib is slow to load

        plots.draw_results(path, results, [name])
        plots.draw_learning_curve(path, metrics.read(path), results, name)

    def report() -> None:
        write_report(path / "report.html", findings(world, comparison, name, policy))

    in_threads(lambda write: write(), [report, plot])
