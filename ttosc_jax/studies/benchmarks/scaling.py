"""Time and memory of training against cells, services, slots and environments."""

import statistics
import time

import jax

from ttosc_jax.config.whole import Config
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.benchmarks.fresh import in_fresh_process
from ttosc_jax.studies.benchmarks.machine import peak_bytes

SWEEPS = {
    "num_cells": (5, 50, 500),
    "num_services": (20, 200),
    "slots_per_frame": (10, 100),
    "num_envs": (64, 256, 2560),
}
# Few environments and short episodes, to end soon.
BASE = {"num_envs": 64, "frames_per_episode": 5}
BASE_OF = {"num_cells": {"num_envs": 8, "batch_size": 8, "frames_per_episode": 3}}
TIMED_EPISODES, ENOUGH_S = 3, 20


def measure() -> dict[str, list[dict[str, float]]]:
    def config_at(name: str, value: int) -> Config:
        return Config().replace(**BASE | BASE_OF.get(name, {}) | {name: value})

    configs = {name: [config_at(name, x) for x in values] for name, values in SWEEPS.items()}
    distinct = dict.fromkeys(config for sweep in configs.values() for config in sweep)
    costs = {config: in_fresh_process(cost, config) for config in distinct}
    return {
        name: [{"value": config.settings()[name], **costs[config]} for config in sweep]
        for name, sweep in configs.items()
    }


def cost(config: Config) -> dict[str, float]:
    trainer = trainer_of(build_world(config))
    state = trainer.to_devices(trainer.initial_state())
    start = time.perf_counter()
    step = trainer.step.lower(*trainer.constants, state).compile()
    compile_s = time.perf_counter() - start
    seconds: list[float] = []
    while len(seconds) < TIMED_EPISODES and sum(seconds) < ENOUGH_S:
        start = time.perf_counter()
        state = jax.block_until_ready(step(*trainer.constants, state))[0]
        seconds.append(time.perf_counter() - start)
    return {
        "frame_s": statistics.median(seconds) / trainer.env.frames,
        "compile_s": compile_s,
        "peak_gb": peak_bytes() / 1e9,
    }
