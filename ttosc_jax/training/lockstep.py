"""Trains several runs as one program, which is the training step under `vmap`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from ttosc_jax.core.state import Metrics, TrainState
from ttosc_jax.training.trainer import COPIED, STATE_SPEC, Trainer, step_options

# Besides the traced settings, runs may differ in these, if each has its own network and demand.
OF_THE_WORLD = (
    *("scenario_seed", "service_gb", "task_mbit", "task_gcycles", "storage_gb", "cpu_ghz"),
    *("cloud_mbps", "link_mbps", "cloud_ghz"),
    *("zipf_exponent", "shared", "persistence", "drift_correlation"),
)
# All runs are at the same episode.
STATE_AXES: Any = TrainState(0, 0, None, 0, 0)


def mapped_step(trainers: Sequence[Trainer], width: int | None) -> tuple[Any, TrainState]:
    """The compiled step of trainers with equal `sizes`, from state to state, and the first state.

    Given the `width` of a knapsack's table that has room for all, their networks may differ. All
    batches with that width then share a program, whatever their storage.
    """
    first, states = trainers[0], [trainer.initial_state() for trainer in trainers]
    each: list[Any] = [[trainer.rates] for trainer in trainers]
    for own, trainer in zip(each, trainers, strict=True) if width is not None else ():
        own += [trainer.env.network, trainer.env.demand, trainer.constants[1].widened(width)]
    given = (*first.constants[:2], first.place(_stacked(each), COPIED))
    specs = (PartitionSpec(None, *spec) if spec else spec for spec in STATE_SPEC)  # type: ignore[misc]
    state = _stacked(states)._replace(episode=states[0].episode)
    state = TrainState(*map(first.place, state, specs))
    if width is not None:
        given = (given[0], None, given[2])
    step = _mapped(first.step, first.many_cells).lower(*given, state).compile()
    return functools.partial(step, *given), state


@functools.cache
def _mapped(step: Any, many_cells: bool) -> Any:
    def one(env: Any, knapsack: Any, own: Any, state: TrainState) -> tuple[TrainState, Metrics]:
        if knapsack is None:
            env, knapsack = dataclasses.replace(env, network=own[1], demand=own[2]), own[3]
        return step.__wrapped__(env, knapsack, own[0], state)

    mapped = jax.vmap(one, (None, None, 0, STATE_AXES), (STATE_AXES, 0))
    return jax.jit(mapped, donate_argnums=3, compiler_options=step_options(many_cells))


def _stacked(runs: list[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *runs)
