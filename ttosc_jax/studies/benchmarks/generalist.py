"""How good and fast `generalist` is on networks and demand that it never saw."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from ttosc_jax.config.registry import GENERALISTS
from ttosc_jax.config.whole import Config
from ttosc_jax.policies.interface import named_policy
from ttosc_jax.runs.assembly import array_context, context_of, trial_of
from ttosc_jax.scenarios.world import World, build_world
from ttosc_jax.studies.benchmarks import unseen
from ttosc_jax.studies.benchmarks.fresh import in_fresh_process
from ttosc_jax.studies.benchmarks.machine import peak_bytes
from ttosc_jax.studies.benchmarks.timing import interleave

POLICIES = ("static", "last_frame", *GENERALISTS, "popularity")
# Cells and services. `last_frame` is timed only on the first.
SIZES = ((20, 60), (200, 600))


def measure(config: Config, logs: Sequence[str], repeats: int) -> dict[str, Any]:
    """On the `logs`, or without any on the unseen networks, with the time of a decision."""
    worlds = unseen.logs(config, logs) if logs else unseen.worlds(config, SIZES[0])
    found = {"cases": {name: {"delay_s": _delays(world)} for name, world in worlds}, "sizes": {}}
    for cells, services in () if logs else SIZES:
        sized = config.replace(num_cells=cells, num_services=services)
        names = ["generalist", *["last_frame"] * ((cells, services) == SIZES[0])]
        found["sizes"][f"{cells} x {services}"] = in_fresh_process(decisions, sized, names, repeats)
    return found


def _delays(world: World) -> dict[str, float]:
    trial = trial_of(world, context := context_of(world))
    return {x: float(trial.play(x, named_policy(x, context)).delay_s.mean()) for x in POLICIES}


def decisions(config: Config, names: list[str], repeats: int) -> dict[str, Any]:
    """One at a time along an episode, from NumPy's counts to NumPy's deployment."""
    world = build_world(config.replace(eval_episodes=1, eval_frames=4))
    frames = world.episodes().demand[0]
    context = array_context(config, world.env.system, frames[:1])

    def stepping(name: str) -> Callable[[], Any]:
        policy, coming = named_policy(name, context), itertools.cycle(frames)
        state = policy.init()

        def step() -> Any:
            nonlocal state
            state, deployment = policy.step(state, next(coming))
            return deployment

        return step

    times = interleave({name: stepping(name) for name in names}, repeats)
    return {"times": times, "peak_gb": peak_bytes() / 1e9}
