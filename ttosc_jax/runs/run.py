"""A run folder, opened for reading."""

import copy
import warnings
from typing import Any

import jax
import numpy as np

from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.errors import InputError
from ttosc_jax.evaluation import comparison
from ttosc_jax.model.checked import checked
from ttosc_jax.policies import weights
from ttosc_jax.policies.interface import Context, Policy
from ttosc_jax.runs import checkpoints, folder, metrics, user_parts
from ttosc_jax.runs.assembly import algorithm_of, array_context
from ttosc_jax.scenarios.world import costed
from ttosc_jax.support import files
from ttosc_jax.support.user_objects import NO_PARTS, UserParts


class Run:
    """A run folder, opened for reading.

    Its attributes are its `path`, its `config`, its `network`, and the names of its `cells` and
    `services`. A run stores no code: if it trained with your `model`, `q_network`, `demand` or
    `learner`, pass that again for anything but reading these, the metrics and the results.
    """

    def __init__(
        self,
        path: files.PathLike,
        *,
        model: CostModel | None = None,
        q_network: Any = None,
        demand: Any = None,
        learner: Any = None,
    ) -> None:
        self.path, self._model = files.as_path(path), model
        self._user = UserParts.of(q_network, demand, learner)
        self.config = folder.read_config(self.path)
        self.network, self._inventory = folder.read_network(self.path)
        self.cells, self.services = self._inventory.cells, self._inventory.services

    def __repr__(self) -> str:
        return f"Run({str(self.path)!r})"

    @property
    def metrics(self) -> dict[str, np.ndarray]:
        """The learning curve: each column of `metrics.csv` by name, with an entry an episode."""
        return metrics.read(self.path)

    @property
    def results(self) -> dict[str, Any]:
        """The comparison with the baselines, as in `results.json`. The run must have finished."""
        if not (self.path / "results.json").exists():
            raise InputError(f"{self.path} has not finished. Continue with --resume {self.path}.")
        return files.read_json(self.path / "results.json", comparison.FORMAT)

    def policy(self) -> Any:
        """Load the agents of the newest whole checkpoint; for `pretrained`, the weights it kept."""
        system = costed(self.config, self.network, model_of(self), self._inventory)[0]
        return agents_of(self, array_context(self.config, system)).ready()


RunLike = Run | files.PathLike


def load_policy(
    run_dir: files.PathLike,
    *,
    model: CostModel | None = None,
    q_network: Any = None,
    demand: Any = None,
    learner: Any = None,
) -> Any:
    """Load the trained agents of the run in `run_dir`, as a policy.

    Its `deploy(frame)` turns the last frame's task counts `[K, M, J]` into the next deployment `[M,
    J]`. Pass the `model`, `q_network` and `learner` that the run had; `demand` is not needed.
    """
    return Run(run_dir, model=model, q_network=q_network, demand=demand, learner=learner).policy()


def as_run(source: Any, model: CostModel | None, user: UserParts = NO_PARTS) -> Run:
    """What is given here replaces what a `Run` was opened with."""
    run = copy.copy(source) if isinstance(source, Run) else Run(source)
    run._model, run._user = model or run._model, user.or_else(run._user)
    return run


def name_of(run: Run) -> str:
    """That of its learner."""
    return user_parts.read(run.path).get("learner", {}).get("name", run.config.algorithm)


def suits_any_network(run: Run) -> bool:
    return bool(algorithm_of(run.config).shipped_as)


def trained_over_networks(run: Run) -> bool:
    drawn = run.config.scenario.draw_networks or run.config.learner.pretrain
    return drawn or "networks" in user_parts.read(run.path)


def labels_of(runs: list[Run]) -> list[str]:
    """Their names in a table. A name that several have gains the folder."""
    names = [*map(name_of, runs)]
    return [
        x if names.count(x) == 1 else f"{x} ({run.path})"
        for x, run in zip(names, runs, strict=True)
    ]


def model_of(run: Run, *, to_train: bool = False) -> CostModel | None:
    """Agents of the paper's model may play under any other, but train on only under their own."""
    folder.check_model(run.path, checked(run._model, run.network), to_train)
    return run._model


def agents_of(run: Run, context: Context) -> Any:
    policy: Any = _stored_policy(run, context)
    policy.config = run.config
    return policy


def _stored_policy(run: Run, context: Context) -> Policy:
    user_parts.check(run.path, run._user, "q_network", "learner")
    algorithm = algorithm_of(run.config, run._user)
    shapes = jax.eval_shape(lambda: algorithm.first_weights(jax.random.key(0), run.network))
    if (name := algorithm.shipped_as) and (file := weights.file_of(run.path, name)).exists():
        return algorithm.policy(context, weights.read_weights(file, shapes[0]), None)
    if algorithm.tunes(run.config.log.is_given, run.config.learner.pretrain):
        raise InputError(
            f"The tuned weights of {run.path} are not validated. Finish with --resume {run.path}."
        )
    arrays = checkpoints.load(run.path, lambda text: warnings.warn(text, stacklevel=5), envs=())
    if arrays is None:
        raise InputError(f"{run.path} has no usable checkpoint. Train on with --resume {run.path}.")
    parts = zip(shapes, ("learning.params.", "router.params."), strict=True)
    filled = [checkpoints.fill(shape, arrays, run.path, prefix) for shape, prefix in parts]
    checkpoints.check_finite(filled, run.path)
    return algorithm.policy(context, *filled)
