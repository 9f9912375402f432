"""What all adapters share: episodes that start with an observation, and scores as actions."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from ttosc_jax.config import Config
from ttosc_jax.dynamics.env import after_first_frame, downloads_of, observed
from ttosc_jax.env import Env, State
from ttosc_jax.errors import InputError
from ttosc_jax.model.arrays import as_array, require
from ttosc_jax.model.network import Network
from ttosc_jax.solvers.storage import Storage, storage_grid
from ttosc_jax.world import build_world


class Outcome(NamedTuple):
    observation: Any  # [K, M, J]
    reward: Any
    truncated: Any
    delay_s: Any
    deployment: Any  # [M, J] what the knapsack made of the scores

    @property
    def info(self) -> dict[str, Any]:
        return {"delay_s": self.delay_s, "deployment": self.deployment}


def begin(env: Env, key: Array) -> tuple[State, Array]:
    """The first frame is only observed, as in evaluation. So an episode has `frames - 1` steps."""
    state, demand = after_first_frame(env, env.reset(key)[0])
    return state, observed(env, state, demand)


def play(env: Env, storage: Storage, state: State, scores: Array) -> tuple[State, Outcome]:
    deployment = storage.best(scores)
    state, step = env.step(state, deployment)
    return state, Outcome(
        observed(env, state, step.observation),
        step.reward,
        step.truncated,
        step.delay_s,
        deployment,
    )


_begin_all = jax.jit(jax.vmap(lambda env, seed: begin(env, jax.random.key(seed)), (None, 0)))
_play_all = jax.jit(jax.vmap(play, (None, None, 0, 0)))


class Game:
    """A batch of episodes with a state, NumPy in and out."""

    def __init__(self, config: Config | None, network: Network | None) -> None:
        self.world = build_world(Config() if config is None else config, network)
        self.storage = storage_grid(self.world.network)
        rows = self.world.env.demand.slots + bool(downloads_of(self.world.env))
        self.shape = (rows, len(self.world.cells), len(self.world.services))
        self.largest_count = self.world.env.demand.largest_count
        self._env, self._states = jax.device_put(self.world.env), None

    @property
    def running(self) -> bool:
        return self._states is not None

    def reset(self, generators: list[np.random.Generator]) -> np.ndarray:
        seeds = np.array([each.integers(2**32) for each in generators], np.uint32)
        self._states, observation = _begin_all(self._env, seeds)
        return np.array(observation, np.float32)

    def step(self, scores: np.ndarray) -> Outcome:
        if self._states is None:
            raise InputError("No episode is running. Call reset first.")
        states, outcome = _play_all(self._env, self.storage, self._states, scores)
        outcome = jax.tree.map(np.array, outcome)
        self._states = None if outcome.truncated.all() else states
        return outcome._replace(observation=outcome.observation.astype(np.float32))

    def deployment(self, scores: Any) -> np.ndarray:
        return np.array(self.storage.best(checked_scores("scores", scores, self.shape[1:])))


def checked_scores(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    scores = as_array(name, value)
    if scores.shape != shape:
        raise InputError(f"{name} must have shape {list(shape)}, got {list(scores.shape)}.")
    require(name, scores, np.abs(scores.astype(float)) <= 1e30, "a finite score")
    return scores.astype(np.float32)
