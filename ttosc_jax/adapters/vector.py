"""Gymnasium's vector interface. All episodes have one length, so they end together."""

from typing import Any

import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ttosc_jax.adapters.game import Game, checked_scores
from ttosc_jax.adapters.single import spaces
from ttosc_jax.core.errors import InputError, check_count

MODES = ("NextStep", "SameStep")


class Controllers(VectorEnv):
    def __init__(self, num_envs: int, autoreset_mode: Any, *source: Any) -> None:
        check_count("num_envs", num_envs, most=10**6)
        if getattr(autoreset_mode, "value", autoreset_mode) not in MODES:
            raise InputError(f"autoreset_mode must be one of {MODES}, got {autoreset_mode!r}.")
        self.metadata = {"autoreset_mode": AutoresetMode(autoreset_mode)}
        self.num_envs, self._game = num_envs, Game(*source)
        self.single_observation_space, self.single_action_space = spaces(self._game)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._generators: list[np.random.Generator] = []

    def reset(self, *, seed: Any = None, options: Any = None) -> tuple[np.ndarray, dict]:
        """As in `SyncVectorEnv`, environment i gets `seed + i`, or entry i of a list."""
        if not np.all((options or {}).get("reset_mask", True)):
            raise InputError("The environments move in lockstep, so reset_mask must hold them all.")
        if isinstance(seed, int | np.integer):
            seed = range(seed, seed + self.num_envs)
        seeds = [None] * self.num_envs if seed is None else list(seed)
        if len(seeds) != self.num_envs:
            raise InputError(f"seed lists {len(seeds)} seeds for {self.num_envs} environments.")
        self._generators = [
            self._generators[i] if each is None and self._generators else seeding.np_random(each)[0]
            for i, each in enumerate(seeds)
        ]
        return self._game.reset(self._generators), {}

    def step(self, actions: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        never = np.zeros(self.num_envs, bool)
        if self._generators and not self._game.running:
            return self.reset()[0], np.zeros(self.num_envs), never, never.copy(), {}
        shape = (self.num_envs, *self._game.shape[1:])
        seen = self._game.step(checked_scores("actions", actions, shape))
        observation, info = seen.observation, self._masked(seen.info)
        if self.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP and not self._game.running:
            final = np.fromiter(observation, object)
            info = self._masked({"final_obs": final, "final_info": info})
            observation = self.reset()[0]
        return observation, seen.reward.astype(float), never, seen.truncated, info

    def _masked(self, info: dict[str, Any]) -> dict[str, Any]:
        """Gymnasium marks which environments gave each entry."""
        return info | {f"_{name}": np.ones(self.num_envs, bool) for name in info}
