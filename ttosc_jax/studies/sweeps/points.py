"""Compute the points of a sweep that its store lacks: a trained run, a baseline or the bound."""

import contextlib
import threading
import time
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import jax
import numpy as np

import ttosc_jax
from ttosc_jax.env.world import World, build_world
from ttosc_jax.evaluation.trial import Played
from ttosc_jax.learning.lockstep import FREE, Lockstep
from ttosc_jax.policies.interface import named_policy
from ttosc_jax.policies.users import as_policy
from ttosc_jax.runs.memory import check_evaluation_memory, check_memory, runs_that_fit
from ttosc_jax.runs.parts import context_of, trainer_of, trial_of, validation_of
from ttosc_jax.studies.sweeps.executors import finished
from ttosc_jax.studies.sweeps.store import Record, Store, digest, identity
from ttosc_jax.studies.sweeps.summary import COSTS
from ttosc_jax.support.errors import InputError
from ttosc_jax.support.progress import Progress
from ttosc_jax.support.runtime import numerics

BOUND = "bound"
# More runs in one program gain no speed, and lose more work when it is stopped.
MOST_TOGETHER = 8
# A learning curve is checked without exploration this often.
CHECKS = 20
# Two programs that each span all of a process's devices could wait for each other for ever.
_devices = threading.Lock()


class Point(NamedTuple):
    world: World
    policy: str  # the world's algorithm, a baseline or BOUND
    learned: bool = False
    checked: bool = False  # with checks on validation demand along the learning curve
    own: Any = None  # a user's policy. Its code is in no digest, so it is never stored

    @property
    def identity(self) -> Record:
        return identity(self.world, self.policy, learned=self.learned) | {"checked": self.checked}

    @property
    def label(self) -> str:
        return (
            f"{self.policy} on {len(self.world.cells)} cells x {len(self.world.services)} services"
        )


def compute(
    points: Sequence[Point], store: Store, progress: Progress, executor: Executor | None = None
) -> list[Record]:
    """The result of each point. A run that diverged has `episode_delay_s` None."""
    known = [point for point in points if point.own is None]
    missing = {digest(p.identity): p for p in known if store.get(p.identity) is None}
    if kept := len({digest(point.identity) for point in known}) - len(missing):
        progress.note(f"{kept} point(s) are finished already.")
    due = list(missing.values())
    for point, result in _elsewhere(due, progress, executor) if executor else _here(due, progress):
        store.put(point.identity, result)
    results = [_baseline(p) if p.own is not None else store.get(p.identity) or {} for p in points]
    if any(each.get("checked_episodes") and "checked_on" not in each for each in results):
        warnings.warn(
            "Some stored curves were checked on held-out demand. A new folder gets curves on "
            "validation demand.",
            stacklevel=1,
        )
    return results


def _here(points: list[Point], progress: Progress) -> Iterator[tuple[Point, Record]]:
    for point in points:
        _check(point)
    batches = list(_batches(points))
    for number, batch in enumerate(batches, 1):
        runs = f", {len(batch)} run(s)" * batch[0].learned
        progress.stage(f"{number}/{len(batches)}: {batch[0].label}{runs}")
        yield from zip(batch, _results(batch), strict=True)


def _elsewhere(
    points: list[Point], progress: Progress, executor: Executor
) -> Iterator[tuple[Point, Record]]:
    """A job for each point, the long ones first. It holds all its data, so no disk is shared."""
    points, jobs = sorted(points, key=lambda point: not point.learned), []
    for world, *rest in points:
        parts: Any = (world.config, world.network, world.own_model, world.trace, world.inventory)
        parts += (0, world.own)
        jobs.append((ttosc_jax.__version__, parts, rest))
    if points:
        progress.stage(f"Waiting for {len(points)} point(s)")
    results = finished(executor, _on_a_worker, jobs, [point.label for point in points])
    for done, (number, result) in enumerate(results, 1):
        yield points[number], result
        progress.stage(f"{done}/{len(points)} finished, the last being {points[number].label}")


def _on_a_worker(job: tuple[Any, ...]) -> Record:
    version, parts, rest = job
    if version != ttosc_jax.__version__:
        raise InputError(
            f"A worker has ttosc_jax {ttosc_jax.__version__}. Install {version} there."
        )
    with numerics(), _devices if jax.device_count() > 1 else contextlib.nullcontext():
        _check(point := Point(build_world(*parts), *rest))
        return _results([point])[0]


def _check(point: Point) -> None:
    check_evaluation_memory(point.world, [point.policy])
    if point.learned:
        check_memory(point.world)
        trainer_of(point.world)


def _results(batch: list[Point]) -> list[Record]:
    start = time.perf_counter()
    results = _train(batch) if batch[0].learned else [_baseline(batch[0])]
    return [result | {"seconds": (time.perf_counter() - start) / len(batch)} for result in results]


def _batches(points: list[Point]) -> Iterator[list[Point]]:
    groups: dict[tuple[str, bool], list[Point]] = {}
    for point in points:
        fixed = {name: value for name, value in point.identity.items() if name not in FREE}
        discounted = point.learned and point.world.config.learner.discount > 0
        groups.setdefault((digest(fixed), discounted), []).append(point)
    for group in groups.values():
        most = min(MOST_TOGETHER, runs_that_fit(group[0].world)) if group[0].learned else 1
        # Batches of one size share their compiled program.
        size = -(-len(group) // -(-len(group) // most))
        yield from (group[start : start + size] for start in range(0, len(group), size))


def _baseline(point: Point) -> Record:
    world, name, *_, own = point
    trial, context = trial_of(world), context_of(world)
    if name == BOUND:
        bound_s = trial.bound_s(world.config.evaluation.bound_steps)
        objective = {"objective_s": float(bound_s.mean())} if world.env.meters else {}
        return {"episode_delay_s": bound_s.tolist()} | objective
    policy = named_policy(name, context) if own is None else as_policy(name, own, context)
    return _scores(trial.play(name, policy))


def _train(points: list[Point]) -> list[Record]:
    name, checked = points[0].policy, points[0].checked
    # A log's validation part has to stay out of training to be checked on.
    worlds = [
        p.world.changed(split="validation") if checked and p.world.log else p.world for p in points
    ]
    context, trial = context_of(worlds[0]), trial_of(worlds[0])
    runs = Lockstep([trainer_of(world, context) for world in worlds])
    sample = validation_of(worlds[0]) if checked else None
    episodes, history, checks = worlds[0].config.episodes, [], {}
    due = set(np.linspace(0, episodes, CHECKS + 1).round())
    for episode in range(episodes + 1):
        if episode:
            history.append(runs.play(episode - 1))
        if sample and episode in due:
            checks[episode] = [sample.play(name, policy).delay_s for policy in runs.policies()]

    results: list[Record] = []
    for run, policy in enumerate(runs.policies()):
        if not all(np.isfinite(seen.loss[run]) for seen in history):
            results.append({"episode_delay_s": None})
            continue
        curves = {
            "training_reward": [_number(seen.reward[run]) for seen in history],
            "training_delay_s": [_number(seen.delay_s[run]) for seen in history],
            "checked_on": "validation",
            "checked_episodes": list(checks),
            "checked_delay_s": [float(each[run].mean()) for each in checks.values()],
        }
        results.append(_scores(trial.play(name, policy)) | curves)
    return results


def _number(value: Any) -> float | None:
    return None if np.isnan(value) else float(value)


def _scores(played: Played) -> Record:
    facts = played.facts | played.facts.get("queues", {})
    return {
        "episode_delay_s": played.delay_s.tolist(),
        "services_per_server": float(played.deployments.sum(-1).mean()),
        **{name: played.facts.get(name) for name in ("routing_excess", "max_gap_s", "pulled_gb")},
        **{name: facts[name] for name in COSTS if name in facts},
    }
