"""Compute the points of a sweep that its store lacks: a trained run, a baseline or the bound."""

import dataclasses
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ttosc_jax.experiments.comparison import baselines
from ttosc_jax.experiments.dynamic_held_out import held_out_of
from ttosc_jax.experiments.held_out import Played
from ttosc_jax.learning.lockstep import FREE, Lockstep
from ttosc_jax.learning.trainer import Trainer, check_trainable, choose_devices
from ttosc_jax.policies.learned import as_policy
from ttosc_jax.runs.memory import check_evaluation_memory, check_memory, runs_that_fit
from ttosc_jax.runs.progress import Progress
from ttosc_jax.sweeps.store import Record, Store, digest, identity
from ttosc_jax.world import World

BOUND = "bound"
# More runs in one program gain no speed, and lose more work when it is stopped.
MOST_TOGETHER = 8
# A learning curve is checked without exploration this often, on this many episodes.
CHECKS, CHECK_EPISODES = 20, 8


class Point(NamedTuple):
    world: World
    policy: str  # the world's algorithm, a baseline or BOUND
    checked: bool = False  # with held-out checks along the learning curve

    @property
    def learned(self) -> bool:
        return self.policy == self.world.config.algorithm

    @property
    def identity(self) -> Record:
        return identity(self.world, self.policy, learned=self.learned) | {"checked": self.checked}


def compute(points: Sequence[Point], store: Store, progress: Progress) -> list[Record]:
    """The result of each point. A run that diverged has `episode_delay_s` None."""
    missing = {digest(p.identity): p for p in points if store.get(p.identity) is None}
    for point in missing.values():
        check_evaluation_memory(point.world)
        if point.learned:
            check_trainable(point.world.config)
            check_memory(point.world, choose_devices(point.world.config))
    batches = list(_batches(list(missing.values())))
    if kept := len({digest(point.identity) for point in points}) - len(missing):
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
    return [store.get(point.identity) or {} for point in points]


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
    held_out = held_out_of(point.world)
    if point.policy == BOUND:
        return {"episode_delay_s": held_out.bound_s().tolist()}
    policy = baselines(point.world, [point.policy])[point.policy]
    return _scores(held_out.play(point.policy, policy))


def _train(points: list[Point]) -> list[Record]:
    world, name, checked = points[0]
    runs, held_out = Lockstep([Trainer(point.world) for point in points]), held_out_of(world)
    few = min(CHECK_EPISODES, world.config.evaluation.eval_episodes)
    sample = held_out_of(dataclasses.replace(world, config=world.config.replace(eval_episodes=few)))
    episodes, history, checks = world.config.episodes, [], {}
    due = set(np.linspace(0, episodes, CHECKS + 1).round()) if checked else set()
    for episode in range(episodes + 1):
        if episode:
            history.append(runs.play(episode - 1))
        if episode in due:
            checks[episode] = [
                sample.play(name, as_policy(p, world)).delay_s for p in runs.policies()
            ]

    results: list[Record] = []
    for run, policy in enumerate(runs.policies()):
        if not all(np.isfinite([seen.loss[run], seen.reward[run]]).all() for seen in history):
            results.append({"episode_delay_s": None})
            continue
        curves = {
            "training_reward": [float(seen.reward[run]) for seen in history],
            "training_delay_s": [float(seen.delay_s[run]) for seen in history],
            "checked_episodes": list(checks),
            "checked_delay_s": [float(each[run].mean()) for each in checks.values()],
        }
        results.append(_scores(held_out.play(name, as_policy(policy, world))) | curves)
    return results


def _scores(played: Played) -> Record:
    return {
        "episode_delay_s": played.delay_s.tolist(),
        "services_per_server": float(played.deployments.sum(-1).mean()),
        "routing_excess": played.routing_excess,
        "max_gap_s": played.max_gap_s,
        "pulled_gb": played.pulled_gb,
    }
