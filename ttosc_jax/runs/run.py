"""A run folder, opened for reading."""

import warnings
from typing import Any

import jax
import numpy as np

from ttosc_jax.evaluation import comparison
from ttosc_jax.learning.weights import first_weights, learned_policy, named_algorithm
from ttosc_jax.model.checked import checked
from ttosc_jax.model.cost import CostModel
from ttosc_jax.model.system import System
from ttosc_jax.policies.interface import Context
from ttosc_jax.policies.learned import LearnedPolicy
from ttosc_jax.runs import checkpoints, folder, metrics
from ttosc_jax.runs.parts import context_for
from ttosc_jax.support import files
from ttosc_jax.support.errors import InputError


class Run:
    """`path`, `config`, `network`, the names of `cells` and `services`, and what it produced.

    A run that trained under a user's `model` needs it again for all but reading these.
    """

    def __init__(self, path: files.PathLike, *, model: CostModel | None = None) -> None:
        self.path, self._model = files.as_path(path), model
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
        system = System.of(self.network, model_of(self))
        return agents_of(self, context_for(self.config, system, np.zeros))


RunLike = Run | files.PathLike


def load_policy(run_dir: files.PathLike, *, model: CostModel | None = None) -> LearnedPolicy:
    """A run's agents: `.deploy(last_frame [K, M, J])` gives the next deployment [M, J]."""
    return Run(run_dir, model=model).policy()


def as_run(source: Any, model: CostModel | None) -> Run:
    if isinstance(source, Run):
        return source if model is None else Run(source.path, model=model)
    return Run(source, model=model)


def model_of(run: Run, *, to_train: bool = False) -> CostModel | None:
    """Agents of the paper's model may play under any other, but train on only under their own."""
    folder.check_model(run.path, checked(run._model, run.network), to_train)
    return run._model


def agents_of(run: Run, context: Context) -> LearnedPolicy:
    arrays = checkpoints.load(run.path, lambda text: warnings.warn(text, stacklevel=5))
    if arrays is None:
        raise InputError(f"{run.path} has no usable checkpoint. Train on with --resume {run.path}.")
    config, slots = run.config, run.config.scenario.slots_per_frame
    holdings = bool(config.dynamics.pull_mbps)
    algorithm = named_algorithm(config.algorithm, config.learner, holdings, slots)
    shape = (slots, len(run.cells), len(run.services))
    shapes = jax.eval_shape(lambda: first_weights(algorithm, shape, 0))
    parts = zip(shapes, ("learning.params.", "router.params."), strict=True)
    weights = (checkpoints.fill(own, arrays, run.path, prefix) for own, prefix in parts)
    policy = learned_policy(algorithm, context, *weights)
    policy.config = config
    return policy
