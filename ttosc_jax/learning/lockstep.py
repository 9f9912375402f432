"""Trains several runs as one program, with the training step under `vmap`."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import PartitionSpec

from ttosc_jax.env.episode import Env
from ttosc_jax.learning.state import Metrics, TrainState
from ttosc_jax.learning.trainer import COPIED, STATE_SPEC, Trainer, step_options
from ttosc_jax.policies.interface import Policy
from ttosc_jax.solvers.placement.storage import Knapsack

# Settings in which the runs may differ.
FREE = (
    "seed",
    "learning_rate",
    "learning_rate_decay",
    "discount",
    "target_period",
    "epsilon_start",
    "epsilon_end",
    "temperature",
    "anneal_episodes",
    "scale_rewards",
    "router_learning_rate",
    "router_noise",
    "set_aside",
    "ppo_clip",
    "gae_lambda",
    "entropy_bonus",
)
# And these too, where runs may each have their own network and demand.
OF_THE_WORLD = (
    *("scenario_seed", "service_gb", "task_mbit", "task_gcycles", "storage_gb", "cpu_ghz"),
    *("cloud_mbps", "link_mbps", "cloud_ghz"),
    *("zipf_exponent", "shared", "persistence", "drift_correlation"),
)
STATE_AXES: Any = TrainState(0, 0, None, 0, 0)


class Lockstep:
    """The trainers must have equal `sizes`, and configs that differ only in `FREE`.

    Given the `width` of a knapsack's table that has room for all, they may also differ in
    `OF_THE_WORLD`. All batches with that width then share a program, whatever their storage.
    """

    def __init__(self, trainers: Sequence[Trainer], width: int | None = None) -> None:
        self.trainers, first = trainers, trainers[0]
        self._step = _mapped(first.step, first.many_cells, width is not None)
        self._env, self._constants = first.constants[0], first.constants[1]
        if width is not None:
            each = [(x.env.network, x.env.demand, x.constants[1].widened(width)) for x in trainers]
            self._constants = first.place(_stacked(each), COPIED)
        states = [trainer.initial_state() for trainer in trainers]
        state = _stacked(states)._replace(episode=states[0].episode)
        specs = (
            spec if axis is None else PartitionSpec(None, *spec)  # type: ignore[misc]
            for spec, axis in zip(STATE_SPEC, STATE_AXES, strict=True)
        )
        self._state = TrainState(*map(first.place, state, specs))
        # Compiled now, so that other work can go on until the episodes begin.
        self._step = self._step.lower(*self._arguments(0)).compile()

    def play(self, episode: int) -> Metrics:
        """One episode of every run; each metric has an entry for each."""
        self._state, metrics = self._step(*self._arguments(episode))
        return jax.device_get(metrics)

    def _arguments(self, episode: int) -> tuple[Any, ...]:
        rates = _stacked([trainer.rates(episode) for trainer in self.trainers])
        return self._env, self._constants, rates, self._state

    def policies(self) -> list[Policy]:
        return [trainer.policy(self._state, run) for run, trainer in enumerate(self.trainers)]


@functools.cache
def _mapped(step: Any, many_cells: bool, separate_worlds: bool) -> Any:
    def in_drawn_world(env: Env, drawn: tuple[Any, Any, Knapsack], *rest: Any) -> Any:
        env = dataclasses.replace(env, network=drawn[0], demand=drawn[1])
        return step.__wrapped__(env, drawn[2], *rest)

    one, axis = (in_drawn_world, 0) if separate_worlds else (step.__wrapped__, None)
    mapped = jax.vmap(one, (None, axis, 0, STATE_AXES), (STATE_AXES, 0))
    return jax.jit(mapped, donate_argnums=3, compiler_options=step_options(many_cells))


def _stacked(runs: list[Any]) -> Any:
    return jax.tree.map(lambda *x: np.stack(x), *runs)
