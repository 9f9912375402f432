"""The frames that each learner plays in a second, at its own defaults."""

from collections.abc import Callable
from typing import Any

from ttosc_jax.config.whole import Config
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.benchmarks.timing import interleave, training

NAMES = ("ttosc", "marginal", "ippo", "mappo", "vdn", "qmix")
# Untrained agents deploy more replicas, which take longer to route. So they first train a little.
WARM_EPISODES = 10


def measure(config: Config, repeats: int) -> dict[str, Any]:
    frames = config.num_envs * config.scenario.frames_per_episode
    times = interleave({name: _episodes(config.replace(algorithm=name)) for name in NAMES}, repeats)
    return {name: row | {"frames_per_s": frames / row["median_s"]} for name, row in times.items()}


def _episodes(config: Config) -> Callable[[], Any]:
    states = training(trainer_of(build_world(config)))
    for _ in range(WARM_EPISODES):
        next(states)
    return lambda: next(states)
