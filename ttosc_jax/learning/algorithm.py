"""What the trainer asks of any learner."""

import dataclasses
import pkgutil
from typing import Any, ClassVar

from ttosc_jax.config.learner import Learner
from ttosc_jax.config.registry import ALGORITHMS
from ttosc_jax.env.episode import Env
from ttosc_jax.learning.state import Metrics, Rates, Sizes, TrainState
from ttosc_jax.policies.interface import Context, Policy
from ttosc_jax.solvers.placement.storage import Knapsack


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """A subclass's fields are those that the compiled program depends on."""

    # Gives the target's term for the next frame. None if there is no such term.
    future_value: ClassVar[Any] = None
    # Whether its feedback is compared within groups of environments that meet the same demand.
    in_groups: ClassVar[bool] = False
    # Whether its weights suit any network. On a log, it then tunes the shipped ones.
    general: ClassVar[bool] = False

    @classmethod
    def of(cls, learner: Learner, holdings: bool, slots: int) -> "Algorithm":
        return cls()

    def first_weights(self, shape: tuple[int, int, int], seed: int) -> tuple[Any, Any]:
        """Those that deploy and any that route, for frames of `shape`."""
        raise NotImplementedError

    def first_state(self, sizes: Sizes, env: Env, seed: int, plan: Any) -> TrainState:
        """On the host. `plan` is the deployment of a warm start, or None."""
        raise NotImplementedError

    def play_episode(
        self, sizes: Sizes, env: Env, knapsack: Knapsack, rates: Rates, state: TrainState
    ) -> tuple[TrainState, Metrics]:
        """Of one device's environments."""
        raise NotImplementedError

    def policy(self, context: Context, params: Any, router: Any) -> Policy:
        raise NotImplementedError

    def exploration(self, sizes: Sizes, learner: Learner, progress: float) -> tuple[float, float]:
        """Epsilon and temperature, at this share of the annealing."""
        return 0, 0

    def typical_feedback(self, sizes: Sizes, env: Env, cloud_s: float) -> float:
        return 1

    def check(self, env: Env) -> None:
        """Refuse an environment that it cannot train in."""


def named_algorithm(name: str, learner: Learner, holdings: bool, slots: int) -> Algorithm:
    kind = pkgutil.resolve_name(f"ttosc_jax.learning.{ALGORITHMS[name]}")
    return kind.of(learner, holdings, slots)
