"""The figures of the device at hand: routing, training by size, and the default job."""

import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

from ttosc_jax.config.whole import Config
from ttosc_jax.core.device import device, on_cpu
from ttosc_jax.core.errors import InputError
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.runs.memory import check_memory, estimate_bytes
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.benchmarks import device_routing, job, population
from ttosc_jax.studies.benchmarks.fresh import in_fresh_process
from ttosc_jax.studies.benchmarks.launches import described
from ttosc_jax.studies.benchmarks.machine import peak_bytes
from ttosc_jax.studies.benchmarks.timing import turn

# Times the config's environments.
GROWTH = (1, 16, 128)
# A size trains to the end of its run, or until it has had this long.
TRAINING_S = 10


def measure(config: Config, repeats: int, against: Path | None) -> dict[str, Any]:
    _say("routing")
    found: dict[str, Any] = {"routing": in_fresh_process(device_routing.measure, config, repeats)}
    found |= {"job": {}, "training": {}}
    for name, tree in job.checkouts(against).items():
        _say(f"the job of {name}")
        with tempfile.TemporaryDirectory() as folder:
            cold, warm = (job.trained(tree, config, folder, run) for run in ("cold", "warm"))
        found["job"][name] = warm | {"cold_s": cold["seconds"]}
    for envs in (factor * config.num_envs for factor in GROWTH):
        _say(f"training with {envs:,} environments")
        found["training"][str(envs)] = in_fresh_process(training, config.replace(num_envs=envs))
    if not on_cpu():
        _say(f"{population.RUNS_ON_AN_ACCELERATOR:,} runs in one program")
        found["population"] = population.measure(config)
    return found


def training(config: Config) -> dict[str, Any]:
    """With learning. Untrained agents deploy more replicas, so the first episodes are slower."""
    world = build_world(config)
    try:
        check_memory(world)
    except InputError as refusal:
        return {"refused": str(refusal)}
    trainer = trainer_of(world)
    state = trainer.to_devices(trainer.initial_state())
    trainer.step = trainer.step.lower(*trainer.constants, state).compile()
    played, seconds = trainer.episodes(state, config.episodes), list[float]()
    while len(seconds) < config.episodes and sum(seconds) < TRAINING_S:
        seconds.append(turn(lambda: next(played)[1], 0)[0])
    on_gpu = device().platform == "gpu"
    return (described(trainer.step, world.env.frames) if on_gpu else {}) | {
        "frames_per_s": config.num_envs * world.env.frames / statistics.median(seconds),
        "episodes": len(seconds),
        "peak_gb": peak_bytes() / 1e9,
        "estimated_gb": sum(estimate_bytes(config, world.env).values()) / 1e9,
    }


def _say(what: str) -> None:
    print(f"  {what}", file=sys.stderr, flush=True)
