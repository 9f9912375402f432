"""The environment for PettingZoo. A server sees its own cell, and all get the team's reward."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from pettingzoo import ParallelEnv

from ttosc_jax.adapters.game import Game, checked_scores
from ttosc_jax.core.errors import InputError


class ServerAgents(ParallelEnv):
    def __init__(self, *source: Any) -> None:
        self.metadata, self.render_mode = {"name": "ttosc_v0", "render_modes": []}, None
        self._game = game = Game(*source)
        self.possible_agents = [f"server_{cell}" for cell in game.world.cells]
        self.agents: list[str] = []
        slots, _, services = game.shape
        names = self.possible_agents
        self.observation_spaces = {n: Box(0, game.largest_count, (slots, services)) for n in names}
        self.action_spaces = {name: Box(-1, 1, (services,)) for name in names}
        self.state_space = Box(0, game.largest_count, game.shape)
        self._generator, self._frame = np.random.default_rng(), np.zeros(game.shape, np.float32)

    def observation_space(self, agent: str) -> Box:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Box:
        return self.action_spaces[agent]

    def state(self) -> np.ndarray:
        """[K, M, J] the last frame of all cells, for a central critic."""
        return self._frame.copy()

    def reset(self, seed: int | None = None, options: Any = None) -> tuple[dict, dict]:
        if seed is not None:
            self._generator = np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        self._frame = self._game.reset([self._generator])[0]
        return self._observations(), {name: {} for name in self.agents}

    def step(self, actions: Any) -> tuple[dict, dict, dict, dict, dict]:
        names, services = self.agents, self._game.shape[2:]
        if not names:
            raise InputError("No episode is running. Call reset first.")
        if not isinstance(actions, Mapping) or set(actions) != set(names):
            raise InputError(f"actions must have one entry for each of: {', '.join(names)}.")
        scores = [checked_scores(f"actions[{n!r}]", actions[n], services) for n in names]
        seen = self._game.step(np.stack(scores)[None])
        self._frame, truncated = seen.observation[0], bool(seen.truncated[0])
        self.agents = [] if truncated else names
        infos = {
            name: {"delay_s": float(seen.delay_s[0]), "deployment": held}
            for name, held in zip(names, seen.deployment[0], strict=True)
        }
        rewards, ends = dict.fromkeys(names, float(seen.reward[0])), dict.fromkeys(names, truncated)
        return self._observations(), rewards, dict.fromkeys(names, False), ends, infos

    def _observations(self) -> dict[str, np.ndarray]:
        return {name: self._frame[:, m].copy() for m, name in enumerate(self.possible_agents)}
