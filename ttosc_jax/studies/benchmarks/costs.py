"""What queues, latency and allocated shares cost in time, and what they do to each policy."""

import functools
from typing import Any

from ttosc_jax.config.whole import Config
from ttosc_jax.routing.scheduler import schedule
from ttosc_jax.runs.evaluation import evaluate_policies
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.benchmarks.scheduler import workload
from ttosc_jax.studies.benchmarks.timing import interleave

LATENCY = {"latency_ms": (5, 100), "cloud_latency_ms": 150}
# In a slot of 2.5 s, the default demand keeps the servers busy.
QUEUES = {"delay_model": "queue", "slot_seconds": 2.5}
ROUTED: dict[str, dict[str, Any]] = {
    "ttosc_jax": {},
    "latency": LATENCY,
    "queues": QUEUES,
    "queues and latency": QUEUES | LATENCY,
    "queues, beyond capacity": QUEUES | {"slot_seconds": 1},
}
PLAYED: dict[str, dict[str, Any]] = {
    "paper": {},
    "best CPU split": {"cpu_split": "best"},
    "best CPU and link split": {"cpu_split": "best", "link_split": "best"},
    "queues and latency": QUEUES | LATENCY,
    "the same, best CPU split": QUEUES | LATENCY | {"cpu_split": "best"},
}
POLICIES = ("planner", "pretrained", "static", "popularity")
EPISODES, FRAMES = 8, 64


def measure(config: Config, repeats: int) -> dict[str, Any]:
    deployments, frames = workload(build_world(config), config.num_envs)
    contenders, delay_s = dict[str, Any](), {}
    for name, settings in ROUTED.items():
        system = build_world(config.replace(**settings)).env.system
        given = (system.network, deployments[:, None], frames)
        contenders[name] = functools.partial(schedule, *given, model=system.model)
    times = interleave(contenders, repeats)
    config = config.replace(eval_episodes=EPISODES, eval_frames=FRAMES, baselines=POLICIES)
    for name, settings in PLAYED.items():
        results = evaluate_policies(config.replace(**settings), quiet=True)
        delay_s[name] = {"bound": results["lower_bound_s"]}
        delay_s[name] |= {policy: results["policies"][policy]["delay_s"] for policy in POLICIES}
    return {"times": times, "delay_s": delay_s}
