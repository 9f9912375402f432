"""The environment for gymnax, whose base class truncates, resets and keeps the last observation."""

from typing import Any

import jax.numpy as jnp
from flax import struct
from gymnax.environments import environment, spaces
from jax import Array

from ttosc_jax.adapters.game import Game, begin, play
from ttosc_jax.core.arrays import shaped
from ttosc_jax.core.env import State


@struct.dataclass
class EnvState(environment.EnvState):
    episode: State
    observation: Array


class Functional(environment.Environment):
    def __init__(self, *source: Any) -> None:
        self._game = Game(*source)

    @property
    def name(self) -> str:
        return "TTOSC-v0"

    @property
    def default_params(self) -> Any:
        return environment.EnvParams(max_steps_in_episode=self._game.world.env.frames - 1)

    @property
    def num_actions(self) -> int:
        return self._game.shape[1] * self._game.shape[2]

    def reset_env(self, key: Array, params: Any) -> tuple[Array, EnvState]:
        episode, observation = begin(self._game.world.env, key)
        return observation, EnvState(jnp.int32(0), episode, observation)

    def step_env(self, key: Array, state: EnvState, action: Any, params: Any) -> tuple[Any, ...]:
        """`key` is unused: demand follows from the key of `reset`, whatever the policy draws."""
        shape = self._game.shape[1:]
        action = shaped("action", action, *([self.num_actions] if jnp.ndim(action) == 1 else shape))
        env, knapsack = self._game.world.env, self._game.knapsack
        episode, seen = play(
            env, knapsack, state.episode, state.observation, jnp.reshape(action, shape)
        )
        state = EnvState(state.time + 1, episode, seen.observation)
        return seen.observation, state, seen.reward, jnp.array(False), seen.info

    def get_obs(self, state: EnvState, params: Any = None, key: Any = None) -> Array:
        return state.observation

    def is_terminated(self, state: EnvState, params: Any) -> Array:
        return jnp.array(False)

    def is_truncated(self, state: EnvState, params: Any) -> Array:
        over = state.time >= params.max_steps_in_episode
        # Past its own length, an episode of a log would run into a gap or into held-out demand.
        world = self._game.world
        return over | (bool(world.trace) & (state.episode.frame >= world.env.frames))

    def action_space(self, params: Any = None) -> Any:
        return spaces.Box(-1.0, 1.0, self._game.shape[1:])

    def observation_space(self, params: Any = None) -> Any:
        return spaces.Box(0.0, float(self._game.largest_count), self._game.shape)


class WithDone(Functional):
    """For learners that expect the five values of gymnax 0. Its own wrapper cannot be copied."""

    def step(self, key: Array, state: EnvState, action: Any, params: Any = None) -> tuple[Any, ...]:
        observation, state, reward, terminated, truncated, info = super().step(
            key, state, action, params
        )
        return observation, state, reward, terminated | truncated, info
