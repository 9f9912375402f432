"""Compute the points of a sweep that its store lacks: a trained run, a baseline or the bound."""

import contextlib
import itertools
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

import ttosc_jax
from ttosc_jax.core.axes import UNROLL_LIMIT
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.state import TRACED
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.evaluation.trial import Played
from ttosc_jax.policies.interface import named_policy
from ttosc_jax.policies.users import as_policy
from ttosc_jax.routing.choice import describe_path
from ttosc_jax.runs.assembly import context_of, trainer_of, trial_of, validation_of
from ttosc_jax.runs.memory import check_evaluation_memory, check_memory, runs_that_fit
from ttosc_jax.scenarios.world import World, build_world
from ttosc_jax.studies.sweeps.executors import finished
from ttosc_jax.studies.sweeps.own_parts import code_digest
from ttosc_jax.studies.sweeps.store import USER_PARTS, Record, Store, digest, identity
from ttosc_jax.studies.sweeps.summary import COSTS
from ttosc_jax.support.progress import Progress
from ttosc_jax.support.runtime import numerics
from ttosc_jax.support.threads import check_wanted, in_threads
from ttosc_jax.training.population import OF_THE_WORLD, device_grid, mapped_step

BOUND = "bound"
# The runs of one program may differ in these.
FREE = (*TRACED, "seed", "scale_rewards")
# A learning curve is checked without exploration this often.
CHECKS = 20
_devices = threading.RLock()


class Point(NamedTuple):
    world: World
    policy: str  # the world's algorithm, a baseline or BOUND
    learned: bool = False
    checked: bool = False  # with checks on validation demand along the learning curve
    user_policy: Any = None  # a user's policy. Its code is in no digest, so it is never stored
    code: str = ""  # a digest of a user's parts

    @property
    def identity(self) -> Record:
        found = identity(self.world, self.policy, learned=self.learned) | {"checked": self.checked}
        return found | ({"code": self.code} if self.code else {})

    @property
    def label(self) -> str:
        return (
            f"{self.policy} on {len(self.world.cells)} cells x {len(self.world.services)} services"
        )


class Batch(NamedTuple):
    """Points that are computed together."""

    points: list[Point]
    size: int  # of the program. The last run is repeated to fill it
    width: int | None = None  # as in `mapped_step`, if the runs have several networks


def compute(
    points: Sequence[Point], store: Store, progress: Progress, executor: Executor | None = None
) -> list[Record]:
    """The result of each point. A run that diverged has `episode_delay_s` None."""
    points = _with_code(points) if store.is_kept else points
    names = [point.identity if point.user_policy is None else None for point in points]
    known = {digest(name): (name, p) for name, p in zip(names, points, strict=True) if name}
    missing = [point for name, point in known.values() if store.get(name) is None]
    if kept := len(known) - len(missing):
        progress.note(f"{kept} point(s) are finished already.")
    if executor:
        _elsewhere(missing, store, progress, executor)
    else:
        _here(missing, store, progress)
    results = [
        store.get(x) or {} if x else _baseline(p) for x, p in zip(names, points, strict=True)
    ]
    if any(each.get("checked_episodes") and "checked_on" not in each for each in results):
        warnings.warn(
            "Some stored curves were checked on held-out demand. A new folder gets curves on "
            "validation demand.",
            stacklevel=1,
        )
    return results


def _with_code(points: Sequence[Point]) -> list[Point]:
    """So that a stored point is not taken for that of a part which has been edited since."""
    digests, found = dict[Any, str](), []
    for point in points:
        if USER_PARTS in (name := point.identity):
            program = (point.learned and point.world.user, *_program_of(point, name))
            if program not in digests:
                digests[program] = code_digest(point.world, point.learned)
            point = point._replace(code=digests[program])
        found.append(point)
    return found


def _program_of(point: Point, name: Record, free: Sequence[str] = FREE) -> tuple[str, bool]:
    """Equal for points that differ only in the `free` settings."""
    discounted = point.learned and point.world.config.learner.discount > 0
    return digest({key: value for key, value in name.items() if key not in free}), discounted


def _here(points: list[Point], store: Store, progress: Progress) -> None:
    """The baselines go on while the runs compile."""
    for point in points:
        _check(point)
    for line in dict.fromkeys(describe_path(point.world.env.system) for point in points):
        progress.note(line)
    batches, begun = list(_batches(points)), itertools.count(1)

    def work(learned: bool) -> None:
        for batch in (x for x in batches if x.points[0].learned == learned):
            check_wanted()
            runs = f", {len(batch.points)} run(s)" * learned
            progress.stage(f"{next(begun)}/{len(batches)}: {batch.points[0].label}{runs}")
            for point, result in zip(batch.points, _results(batch), strict=True):
                store.put(point.identity, result)

    in_threads(work, dict.fromkeys(point.learned for point in points))


def _elsewhere(points: list[Point], store: Store, progress: Progress, executor: Executor) -> None:
    """A job for each point, the long ones first. It holds all its data, so no disk is shared."""
    points, jobs = sorted(points, key=lambda point: not point.learned), []
    for world, *rest in points:
        parts: Any = (world.config, world.network, world.user_model, world.trace, world.inventory)
        parts += (0, world.user)
        jobs.append((ttosc_jax.__version__, parts, rest))
    if points:
        progress.stage(f"Waiting for {len(points)} point(s)")
    results = finished(executor, _on_a_worker, jobs, [point.label for point in points])
    for done, (number, result) in enumerate(results, 1):
        store.put(points[number].identity, result)
        progress.stage(f"{done}/{len(points)} finished, the last being {points[number].label}")


def _on_a_worker(job: tuple[Any, ...]) -> Record:
    version, parts, rest = job
    if version != ttosc_jax.__version__:
        raise InputError(
            f"A worker has ttosc_jax {ttosc_jax.__version__}. Install {version} there."
        )
    with numerics(), _alone_on_the_devices():
        _check(point := Point(build_world(*parts), *rest))
        return _results(Batch([point], 1))[0]


def _alone_on_the_devices() -> contextlib.AbstractContextManager[Any]:
    """In training, devices wait for each other. If other work holds one up, XLA aborts."""
    return _devices if jax.device_count() > 1 else contextlib.nullcontext()


def _check(point: Point) -> None:
    check_evaluation_memory(point.world, [point.policy])
    if point.learned:
        check_memory(point.world)
        trainer_of(point.world)


def _results(batch: Batch) -> list[Record]:
    first = batch.points[0]
    with contextlib.nullcontext() if first.learned else _alone_on_the_devices():
        start = time.perf_counter()
        results = _train(batch) if first.learned else [_baseline(first)]
    return [x | {"seconds": (time.perf_counter() - start) / len(results)} for x in results]


def _batches(points: list[Point]) -> Iterator[Batch]:
    groups: dict[tuple[str, bool], list[Point]] = {}
    for point in points:
        free = (*FREE, *OF_THE_WORLD, "data") if _mixes(point) else FREE
        groups.setdefault(_program_of(point, point.identity, free), []).append(point)
    for group in groups.values():
        most = runs_that_fit(group[0].world) if group[0].learned else 1
        # Batches of one size share their compiled program.
        size, width = -(-len(group) // -(-len(group) // most)), None
        if len({digest(identity(x.world, BOUND, learned=False)) for x in group}) > 1:
            width = max(Knapsack.of(point.world.network).inner.width for point in group)
        yield from (Batch(group[i : i + size], size, width) for i in range(0, len(group), size))


def _mixes(point: Point) -> bool:
    """Whether it can train beside runs on other networks, with only those and demand mapped."""
    env, scenario = point.world.env, point.world.config.scenario
    plain = not (point.world.log or env.has_options or env.meters or env.split or env.variants)
    small = scenario.num_cells <= UNROLL_LIMIT
    return point.learned and plain and small and Knapsack.of(env.network).outer is None


def _baseline(point: Point) -> Record:
    world, name, user_policy = point.world, point.policy, point.user_policy
    context = context_of(world)
    trial = trial_of(world, context)
    if name == BOUND:
        bound_s = trial.bound_s(world.config.evaluation.bound_steps)
        objective = {"objective_s": float(bound_s.mean())} if world.env.meters else {}
        return {"episode_delay_s": bound_s.tolist()} | objective
    if user_policy is None:
        return _scores(trial.play(name, named_policy(name, context)))
    return _scores(trial.play(name, as_policy(name, user_policy, context)))


def _train(batch: Batch) -> list[Record]:
    name, checked = batch.points[0].policy, batch.points[0].checked
    # A log's validation part has to stay out of training to be checked on.
    worlds = [
        p.world.changed(split="validation") if checked and p.world.log else p.world
        for p in batch.points
    ]

    def for_each(make: Callable[[World], Any]) -> list[Any]:
        return [make(worlds[0])] * len(worlds) if batch.width is None else [*map(make, worlds)]

    config = worlds[0].config
    grid = device_grid(batch.size, config.num_envs, config.learner.batch_size)
    trainers = [*map(trainer_of, worlds, for_each(context_of), itertools.repeat([*grid[0]]))]
    padded = trainers + trainers[-1:] * (batch.size - len(worlds))
    step, state = mapped_step(padded, grid, batch.width)
    samples = for_each(lambda world: validation_of(world) if checked else None)
    episodes, history = config.episodes, []
    checks: list[dict[int, float]] = [{} for _ in worlds]
    due = set(np.linspace(0, episodes, CHECKS + 1).round())

    def policies() -> list[Any]:
        kept = jax.tree.map(np.array, state._replace(replay=None, slots=None, episode=None))
        return [x.policy(jax.tree.map(itemgetter(i), kept)) for i, x in enumerate(trainers)]

    with _alone_on_the_devices():
        for episode in range(episodes + 1):
            check_wanted()
            if episode:
                state, seen = step(state)
                history.append(jax.device_get(seen))
                if np.any(seen.bad_demand):
                    raise worlds[0].env.demand.refusal(episode)  # type: ignore[attr-defined]
            if checked and episode in due:
                for curve, sample, policy in zip(checks, samples, policies(), strict=False):
                    if sample:
                        curve[episode] = float(sample.play(name, policy).delay_s.mean())

    results: list[Record] = []
    for run, (trial, policy) in enumerate(zip(for_each(trial_of), policies(), strict=False)):
        if not all(np.isfinite(seen.loss[run]) for seen in history):
            results.append({"episode_delay_s": None})
            continue
        curves = {
            "training_reward": [_number(seen.reward[run]) for seen in history],
            "training_delay_s": [_number(seen.delay_s[run]) for seen in history],
            "checked_on": "validation",
            "checked_episodes": list(checks[run]),
            "checked_delay_s": list(checks[run].values()),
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
