"""The environment for Gymnasium, one episode at a time."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box

from ttosc_jax.adapters.game import Game, check_not_forked, checked_scores, is_forked


def spaces(game: Game) -> tuple[Box, Box]:
    """Of observations and actions. Scores outside the box work too: only their ratios count."""
    return Box(0, game.largest_count, game.shape), Box(-1, 1, game.shape[1:])


class Controller(gymnasium.Env):
    # Those of the newest one. A forked worker cannot build a game, yet its error reaches the
    # parent only from `reset`, so it gets that far on the spaces of the parent's own.
    _spaces: Any = (None, None)

    def __init__(self, *source: Any) -> None:
        if not is_forked():
            self._game = Game(*source)
            Controller._spaces = spaces(self._game)
        self.observation_space, self.action_space = self._spaces

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        check_not_forked()
        super().reset(seed=seed)
        return self._game.reset([self.np_random])[0], {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        seen = self._game.step(checked_scores("action", action, self._game.shape[1:])[None])
        info = {name: value[0] for name, value in seen.info.items()}
        return seen.observation[0], float(seen.reward[0]), False, bool(seen.truncated[0]), info

    def deployment(self, scores: Any) -> np.ndarray:
        """[M, J] what `step` would deploy for this action."""
        return self._game.deployment(scores)
