"""Gymnasium, one episode at a time."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from ttosc_jax.adapters.game import Game, check_not_forked, checked_scores, is_forked


def spaces(game: Game) -> tuple[Box, Box]:
    """Of observations and actions. Scores outside the box work too: only their ratios count."""
    return Box(0, game.largest_count, game.shape), Box(-1, 1, game.shape[1:])


class Controller(gymnasium.Env):
    def __init__(self, *source: Any) -> None:
        # A forked worker's error reaches its parent only from a later call.
        if not is_forked():
            self._game = Game(*source)
            self.observation_space, self.action_space = spaces(self._game)

    def __getattr__(self, name: str) -> Any:
        if name in ("_game", "observation_space", "action_space"):
            check_not_forked()
        raise AttributeError(f"The environment has no attribute {name!r}.")

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        return self._game.reset([self.np_random])[0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        seen = self._game.step(checked_scores("action", action, self._game.shape[1:])[None])
        info = {name: value[0] for name, value in seen.info.items()}
        return seen.observation[0], float(seen.reward[0]), False, bool(seen.truncated[0]), info

    def deployment(self, scores: Any) -> np.ndarray:
        """[M, J] what `step` would deploy for this action."""
        return self._game.deployment(scores)
