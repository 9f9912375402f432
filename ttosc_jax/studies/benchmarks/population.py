"""Many small runs in one program, beside the same runs one after another. Compiling counts."""

import time
from typing import Any

import jax
import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.core.device import on_cpu
from ttosc_jax.runs.assembly import context_of, trainer_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.benchmarks.fresh import in_fresh_process
from ttosc_jax.training.population import device_grid, mapped_step

SMALL = {"num_envs": 4, "hidden_units": 16, "batch_size": 16, "episodes": 40, "anneal_episodes": 36}
RUNS_ON_A_CPU, RUNS_ON_AN_ACCELERATOR = 64, 1024


def measure(config: Config) -> dict[str, Any]:
    small, runs = config.replace(**SMALL), RUNS_ON_A_CPU if on_cpu() else RUNS_ON_AN_ACCELERATOR
    return {
        "In one program": in_fresh_process(together, small, runs),
        "One after another": in_fresh_process(in_turn, small, RUNS_ON_A_CPU),
    }


def together(config: Config, runs: int) -> dict[str, float]:
    start, grid = time.perf_counter(), device_grid(runs, config.num_envs, config.learner.batch_size)
    step, state = mapped_step(_trainers(config, runs, [*grid[0]]), grid, None)
    for _ in range(config.episodes):
        state, metrics = jax.block_until_ready(step(state))
    return _result(start, metrics.delay_s[:runs])


def in_turn(config: Config, runs: int) -> dict[str, float]:
    """They share one compiled program, as calls of `run_training` in one process do."""
    start, delays_s = time.perf_counter(), []
    for trainer in _trainers(config, runs, None):
        *_, last = trainer.episodes(trainer.to_devices(trainer.initial_state()), config.episodes)
        delays_s.append(last[1].delay_s)
    return _result(start, delays_s)


def _trainers(config: Config, runs: int, devices: Any) -> list[Any]:
    context = context_of(world := build_world(config))
    return [trainer_of(world.changed(seed=seed), context, devices) for seed in range(runs)]


def _result(start: float, delays_s: Any) -> dict[str, float]:
    seconds = time.perf_counter() - start
    return {"runs": len(delays_s), "seconds": seconds, "delay_s": float(np.mean(delays_s))}
