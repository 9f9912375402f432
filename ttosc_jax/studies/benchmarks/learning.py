"""Wall time until the agents reach 0.97 of Popularity's delay, here and on the paper's stack."""

import itertools
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.policies.interface import named_policy
from ttosc_jax.routing.scheduler import route
from ttosc_jax.runs.assembly import context_of, trainer_of
from ttosc_jax.scenarios.world import World, build_world
from ttosc_jax.studies.benchmarks.fresh import in_fresh_process
from ttosc_jax.studies.benchmarks.timing import installed, training

GOAL, SEEDS, JUDGED_FRAMES = 0.97, 3, 128

Deploy = Callable[[np.ndarray], np.ndarray]


def measure(config: Config, cap_s: float) -> dict[str, list[Any]]:
    """Seeds take turns. A contender that has used `cap_s` in all starts no further seed."""
    config = config.replace(group_size=1)  # the paper's stack has no groups
    races: dict[str, list[Any]] = {"ttosc_jax": []}
    if installed("torch") and installed("cvxpy"):
        races["paper's stack"] = []
    for seed, (name, runs) in itertools.product(range(SEEDS), races.items()):
        if sum(run["seconds"] for run in runs) < cap_s:
            runs.append(in_fresh_process(race, config.replace(seed=seed), name, cap_s))
    return races


def race(config: Config, name: str, cap_s: float) -> dict[str, Any]:
    """The clock runs while building, compiling and training; not while importing or judging."""
    world = build_world(config.replace(eval_frames=JUDGED_FRAMES))
    demand = world.episodes().demand
    last, coming = (x.reshape(-1, *x.shape[2:]) for x in (demand[:, :-1], demand[:, 1:]))

    def delay_s(deployments: Any) -> float:
        return float(route(world.env.system, np.asarray(deployments)[:, None], coming).delay.mean())

    popularity = named_policy("popularity", context_of(world))
    yardstick_s = delay_s(popularity.step(popularity.init(), last)[1])
    ours = name == "ttosc_jax"
    episodes = _ours(world) if ours else _peer(world)
    walls: list[float] = []
    ratios: list[float] = []
    cpu_s = 0.0
    while not walls or (ratios[-1] > GOAL and sum(walls) < cap_s):
        wall, cpu = time.perf_counter(), time.process_time()
        deploy = next(episodes)
        walls.append(time.perf_counter() - wall)
        cpu_s += time.process_time() - cpu
        ratios.append(delay_s(deploy(last)) / yardstick_s)
    frames = world.env.frames * (config.num_envs if ours else 1)
    return {
        "seed": config.seed,
        "reached": ratios[-1] <= GOAL,
        "seconds": sum(walls),
        "first_episode_s": walls[0],
        "frames_per_s": frames / float(np.median(walls)),
        "cores": cpu_s / sum(walls),
        "delay_over_popularity": [round(ratio, 4) for ratio in ratios],
    }


def _ours(world: World) -> Iterator[Deploy]:
    trainer = trainer_of(world)
    for state in training(trainer):
        yield trainer.policy(state).deploy


def _peer(world: World) -> Iterator[Deploy]:
    import cvxpy  # noqa: F401  (here, so that the clock does not run)

    from ttosc_jax.studies.benchmarks.paper_stack import PaperStack

    def episodes() -> Iterator[Deploy]:
        stack = PaperStack(world.config, world.network)
        for episode in itertools.count():
            stack.play(episode)
            yield stack.deploy

    return episodes()
