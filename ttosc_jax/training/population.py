"""Trains many runs as one program: the training step under `vmap`, with the runs over devices."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from ttosc_jax.core.device import device
from ttosc_jax.core.state import AXIS, Metrics, Sizes, TrainState
from ttosc_jax.core.train import episode
from ttosc_jax.training.trainer import COPIED, Trainer, placed, step_options

# Besides the traced settings, runs may differ in these, if each has its own network and demand.
OF_THE_WORLD = (
    *("scenario_seed", "service_gb", "task_mbit", "task_gcycles", "storage_gb", "cpu_ghz"),
    *("cloud_mbps", "link_mbps", "cloud_ghz"),
    *("zipf_exponent", "shared", "persistence", "drift_correlation"),
)
RUNS = "ttosc_runs"
# All runs are at the same episode.
STATE_AXES: Any = TrainState(0, 0, None, 0, 0)
EACH, RINGS = PartitionSpec(RUNS), PartitionSpec(RUNS, None, AXIS)
STATE_SPECS = TrainState(EACH, RINGS, COPIED, EACH, RINGS)


def device_grid(runs: int, num_envs: int, batch_size: int) -> np.ndarray:
    """[for runs, for each one's environments]. Runs never wait for each other, so they go first."""
    devices = jax.local_devices(backend=device().platform)
    rows = min(runs, len(devices))
    common = math.gcd(num_envs, batch_size)
    columns = max(n for n in range(1, len(devices) // rows + 1) if common % n == 0)
    return np.reshape(devices[: rows * columns], (rows, columns))


def mapped_step(
    trainers: Sequence[Trainer], grid: np.ndarray, width: int | None
) -> tuple[Any, TrainState]:
    """The compiled step of trainers with equal `sizes`, from state to state, and the first state.

    Each has a row of the `grid` as its devices. The last is repeated until they divide evenly.
    Given the `width` of a knapsack's table that has room for all, their networks may differ. All
    batches with that width then share a program, whatever their storage.
    """
    first, mesh = trainers[0], Mesh(grid, (RUNS, AXIS))
    trainers = [*trainers, *[trainers[-1]] * (-len(trainers) % len(grid))]
    states = [trainer.initial_state() for trainer in trainers]
    each: list[Any] = [[trainer.rates] for trainer in trainers]
    if width is not None:
        for own, trainer in zip(each, trainers, strict=True):
            own += [trainer.env.network, trainer.env.demand, trainer.knapsack.widened(width)]
    shared = (first.env, first.knapsack if width is None else None)
    given = (*placed(mesh, shared, COPIED), placed(mesh, _stacked(each), EACH))
    state = _stacked(states)._replace(episode=states[0].episode)
    state = TrainState(*map(functools.partial(placed, mesh), state, STATE_SPECS))
    step = _mapped(first.sizes, mesh, first.many_cells).lower(*given, state).compile()
    return functools.partial(step, *given), state


@functools.cache
def _mapped(sizes: Sizes, mesh: Mesh, many_cells: bool) -> Any:
    def one(env: Any, knapsack: Any, own: Any, state: TrainState) -> tuple[TrainState, Metrics]:
        if knapsack is None:
            env, knapsack = dataclasses.replace(env, network=own[1], demand=own[2]), own[3]
        return episode(sizes, env, knapsack, own[0], state)

    sharded = jax.shard_map(
        jax.vmap(one, (None, None, 0, STATE_AXES), (STATE_AXES, 0)),
        mesh=mesh,
        in_specs=(COPIED, COPIED, EACH, STATE_SPECS),
        out_specs=(STATE_SPECS, EACH),
        check_vma=False,
    )
    return jax.jit(sharded, donate_argnums=3, compiler_options=step_options(many_cells))


def _stacked(runs: list[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *runs)
