"""The generalist in use: one pass of its Q-network, and then each server's knapsack."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from ttosc_jax.core.errors import InputError
from ttosc_jax.core.network import Network
from ttosc_jax.core.paper import PAPER
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.core.system import System
from ttosc_jax.policies.forecast.memory import Memory
from ttosc_jax.policies.generalist import model
from ttosc_jax.policies.interface import Context, Policy, View
from ttosc_jax.policies.weights import shipped
from ttosc_jax.support.programs import Program

# It plays the last so many frames of its history, so that it starts with a deployment.
REHEARSED = 8


class Recalled(NamedTuple):
    demand: Memory
    plan: Any  # [M, J] its last choice in the history


def check_system(name: str, system: System) -> None:
    """Its weights have learned the paper's delay, and nothing else."""
    unknown = {
        "delay_model, or a model of your own": system.checked != PAPER,
        "cpu_split": system.split.cpu,
        "link_split": system.split.link,
        "energy_weight or money_weight": system.charges,
    }
    for setting in (setting for setting, given in unknown.items() if given):
        raise InputError(
            f"{name} cannot honour {setting}: it knows only the paper's model of delay, with equal "
            "shares. planner, pretrained, last_frame and static can."
        )


class Generalist(Policy):
    sees = "all cells' history"
    name, own_cell = "generalist", False

    def __init__(self, context: Context, weights: Any = None) -> None:
        super().__init__(context)
        check_system(self.name, context.system)
        weights = shipped(self.name) if weights is None else weights
        self._given = jax.device_put((weights, self.network, Knapsack.of(self.network)))

    def recall(self, past: Callable[[], np.ndarray]) -> Recalled:
        history = past().astype(np.float32)
        episodes, frames, _, *shape = history.shape
        empty = model.no_memory(shape, self.own_cell)
        memory = jax.tree.map(lambda x: x[None].repeat(episodes, 0), empty)
        recalled = Recalled(memory, np.zeros((episodes, *shape), bool))
        for number in range(frames):
            recalled = self.remember(recalled, history[:, number])
            if frames - number <= REHEARSED:
                recalled = recalled._replace(plan=self._chosen(recalled.demand, recalled.plan))
        return jax.device_get(recalled)

    def remember(self, memory: Recalled, frames: Any) -> Recalled:
        return memory._replace(demand=_after(memory.demand, frames, own_cell=self.own_cell))

    def decide(self, view: View) -> Any:
        downloads = self._context.downloads
        worth = downloads and downloads.worth(view.images())
        held = view.deployment_or(view.memory.plan & (view.number == 1))
        return self._chosen(view.memory.demand, held, worth)

    def deploy(self, last_frame: Any, stored: Any = None, clock: Any = None) -> Any:
        """One decision after the history, as a run's agents offer it. Only `step` remembers."""
        return self.step(self.init(), last_frame, stored)[1]

    def _chosen(self, memory: Memory, held: Any, worth: Any = None) -> Any:
        return _deployed(*self._given, (memory, held, worth), own_cell=self.own_cell)


class OwnCellGeneralist(Generalist):
    sees = "own cell's history"
    name, own_cell = "generalist_own_cell", True


@Program
def _after(memories: Memory, frames: Array, *, own_cell: bool) -> Memory:
    return jax.vmap(model.after, (0, 0, None))(memories, frames, own_cell)


@Program
def _deployed(
    weights: Any, network: Network, knapsack: Knapsack, each: Any, *, own_cell: bool
) -> Array:
    def one(given: tuple[Memory, Array, Any]) -> Array:
        memory, held, worth = given
        scores = model.scores(weights, network, memory, held, own_cell)
        return knapsack.best(scores if worth is None else scores * worth)

    # An episode at a time, so that memory does not grow with their number.
    return lax.map(one, each)
