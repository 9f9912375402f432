"""Compute the points of a sweep that its store lacks: a trained run, a baseline or the bound."""

import time
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.env.world import World
from ttosc_jax.evaluation.trial import Played
from ttosc_jax.learning.lockstep import FREE, Lockstep
from ttosc_jax.policies.interface import named_policy
from ttosc_jax.policies.users import as_policy
from ttosc_jax.runs.memory import check_evaluation_memory, check_memory, runs_that_fit
from ttosc_jax.runs.parts import context_of, trainer_of, trial_of, validation_of
from ttosc_jax.studies.sweeps.store import Record, Store, digest, identity
from ttosc_jax.support.progress import Progress

BOUND = "bound"
# More runs in one program gain no speed, and lose more work when it is stopped.
MOST_TOGETHER = 8
# A learning curve is checked without exploration this often.
CHECKS = 20


class Point(NamedTuple):
    world: World
    policy: str  # the world's algorithm, a baseline or BOUND
    learned: bool = False
    checked: bool = False  # with checks on validation demand along the learning curve
    own: Any = None  # a user's policy. Its code is in no digest, so it is never stored

    @property
    def identity(self) -> Record:
        return identity(self.world, self.policy, learned=self.learned) | {"checked": self.checked}


def compute(points: Sequence[Point], store: Store, progress: Progress) -> list[Record]:
    """The result of each point. A run that diverged has `episode_delay_s` None."""
    known = [point for point in points if point.own is None]
    missing = {digest(p.identity): p for p in known if store.get(p.identity) is None}
    for point in missing.values():
        check_evaluation_memory(point.world, [point.policy])
        if point.learned:
            check_memory(point.world)
            trainer_of(point.world)
    batches = list(_batches(list(missing.values())))
    if kept := len({digest(point.identity) for point in known}) - len(missing):
        progress.note(f"{kept} point(s) are finished already.")
    for number, batch in enumerate(batches, 1):
        first, start = batch[0], time.perf_counter()
        size = f"{len(first.world.cells)} cells x {len(first.world.services)} services"
        runs = f", {len(batch)} run(s)" * first.learned
        progress.stage(f"{number}/{len(batches)}: {first.policy} on {size}{runs}")
        results = _train(batch) if first.learned else [_baseline(first)]
        seconds = (time.perf_counter() - start) / len(batch)
        for point, result in zip(batch, results, strict=True):
            store.put(point.identity, result | {"seconds": seconds})
    results = [_baseline(p) if p.own is not None else store.get(p.identity) or {} for p in points]
    if any(each.get("checked_episodes") and "checked_on" not in each for each in results):
        warnings.warn(
            "Some stored curves were checked on held-out demand. A new folder gets curves on "
            "validation demand.",
            stacklevel=1,
        )
    return results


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
        return {"episode_delay_s": trial.bound_s(world.config.evaluation.bound_steps).tolist()}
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
    return {
        "episode_delay_s": played.delay_s.tolist(),
        "services_per_server": float(played.deployments.sum(-1).mean()),
        **{name: played.facts.get(name) for name in ("routing_excess", "max_gap_s", "pulled_gb")},
    }
