"""What all adapters share: episodes that start with an observation, and scores as actions."""

import functools
import os
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ttosc_jax.config.whole import Config
from ttosc_jax.core.arrays import require, shaped
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.env import Env, State
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.scenarios.world import build_world


class Outcome(NamedTuple):
    observation: Any  # [rows, M, J]
    reward: Any
    truncated: Any
    delay_s: Any
    deployment: Any  # [M, J] what the knapsack made of the scores

    @property
    def info(self) -> dict[str, Any]:
        return {"delay_s": self.delay_s, "deployment": self.deployment}


def begin(env: Env, key: Array) -> tuple[State, Array]:
    """The first frame is only observed, as in evaluation. So an episode has `frames - 1` steps."""
    state, demand, _ = env.draw(env.reset(key)[0])
    return state, env.observed(state, demand)


def play(
    env: Env, knapsack: Knapsack, state: State, seen: Array, scores: Array
) -> tuple[State, Outcome]:
    deployment = knapsack.best(scores)
    state, step = env.step(state, deployment)
    observation = env.observed(state, step.observation, seen)
    return state, Outcome(observation, step.reward, step.truncated, step.delay_s, deployment)


_begin_all = jax.jit(jax.vmap(lambda env, seed: begin(env, jax.random.key(seed)), (None, 0)))
_play_all = jax.jit(jax.vmap(play, (None, None, 0, 0, 0)))


# The process in which the first game started JAX.
_home = functools.cache(os.getpid)


def is_forked() -> bool:
    return _home() != os.getpid()


def check_not_forked() -> None:
    if is_forked():
        raise InputError(
            "JAX would hang in a forked process. Use gymnasium_vector_env, which is also faster, "
            "or spawn the workers: AsyncVectorEnv(..., context='spawn')."
        )


class Game:
    """A batch of episodes with a state, NumPy in and out."""

    def __init__(
        self, config: Config | None, network: Network | None, model: CostModel | None
    ) -> None:
        check_not_forked()
        self.world = build_world(config, network, model)
        self.knapsack = Knapsack.of(self.world.network)
        self.shape = self.world.env.observation_shape
        self.largest_count = max(self.world.env.demand.largest_count, 1)
        self._env, self._states = jax.device_put(self.world.env), None

    @property
    def running(self) -> bool:
        return self._states is not None

    def reset(self, generators: list[np.random.Generator]) -> np.ndarray:
        check_not_forked()
        seeds = np.array([each.integers(2**32) for each in generators], np.uint32)
        self._states, self._seen = _begin_all(self._env, seeds)
        return np.array(self._seen, np.float32)

    def step(self, scores: np.ndarray) -> Outcome:
        if self._states is None:
            raise InputError("No episode is running. Call reset first.")
        states, outcome = _play_all(self._env, self.knapsack, self._states, self._seen, scores)
        self._seen, outcome = outcome.observation, jax.tree.map(np.array, outcome)
        self._states = None if outcome.truncated.all() else states
        return outcome._replace(observation=outcome.observation.astype(np.float32))

    def deployment(self, scores: Any) -> np.ndarray:
        return np.array(self.knapsack.best(checked_scores("scores", scores, self.shape[1:])))


def checked_scores(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    scores = shaped(name, value, *shape)
    require(name, scores, np.abs(scores.astype(float)) <= 1e30, "a finite score")
    return scores.astype(np.float32)
