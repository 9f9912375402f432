"""A run folder, opened for reading."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.errors import InputError
from ttosc_jax.experiments import comparison
from ttosc_jax.policies.actor import actor_shapes
from ttosc_jax.policies.learned import LearnedPolicy
from ttosc_jax.policies.networks import Agents, weight_shapes
from ttosc_jax.runs import checkpoints, files, folder, metrics


class Run:
    """`path`, `config`, `network`, the names of `cells` and `services`, and what it produced."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        self.config = folder.read_config(self.path)
        self.network, self._inventory = folder.read_network(self.path)
        self.cells, self.services = self._inventory.cells, self._inventory.services

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @property
    def metrics(self) -> dict[str, np.ndarray]:
        """The columns of metrics.csv."""
        return metrics.read(self.path)

    @property
    def results(self) -> dict[str, Any]:
        """The content of results.json."""
        if not (self.path / "results.json").exists():
            raise InputError(f"{self.path} has not finished. Continue with --resume {self.path}.")
        return files.read_json(self.path / "results.json", comparison.FORMAT)

    def policy(self) -> LearnedPolicy:
        """The agents of the newest checkpoint that is whole."""
        arrays = checkpoints.load(self.path, lambda text: warnings.warn(text, stacklevel=4))
        if arrays is None:
            raise InputError(
                f"{self.path} has no usable checkpoint. Train on with --resume {self.path}."
            )
        agents, network = Agents.of(self.config), self.network
        slots, units = self.config.scenario.slots_per_frame, self.config.learner.router_units
        shapes = weight_shapes(agents, network.num_cells, slots, network.num_services)
        params, router = checkpoints.fill(shapes, arrays, self.path, "learning.params."), None
        if self.config.algorithm == "ddpg":
            shapes = actor_shapes(units, network.num_cells)
            router = checkpoints.fill(shapes, arrays, self.path, "router.params.actor.")
        return LearnedPolicy(self.config, network, params, router)


def load_policy(run_dir: str | os.PathLike[str]) -> LearnedPolicy:
    """A run's agents: `.deploy(last_frame [K, M, J])` gives the next deployment [M, J]."""
    return Run(run_dir).policy()
