"""What the trainer asks of anything that it trains: agents under a learner, or the forecaster."""

import dataclasses
from typing import Any, ClassVar

from ttosc_jax.env.episode import Env
from ttosc_jax.learning.state import Metrics, Rates, Sizes, TrainState
from ttosc_jax.policies.interface import Context, Policy
from ttosc_jax.solvers.placement.storage import Knapsack


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """A subclass's fields are those that the compiled program depends on."""

    # Whether its weights suit any network. On a log, it then tunes the shipped ones.
    general: ClassVar[bool] = False
    # As in `Learner`.
    in_groups: ClassVar[Any] = False
    has_target: ClassVar[Any] = False
    uses_epsilon: ClassVar[Any] = False

    def first_weights(self, seed: int) -> tuple[Any, Any]:
        """Those that deploy and any that route."""
        raise NotImplementedError

    def first_state(self, sizes: Sizes, env: Env, rates: Rates, plan: Any) -> TrainState:
        """On the host. `plan` is the deployment of a warm start, or None."""
        raise NotImplementedError

    def play_episode(
        self, sizes: Sizes, env: Env, knapsack: Knapsack, rates: Rates, state: TrainState
    ) -> tuple[TrainState, Metrics]:
        """Of one device's environments."""
        raise NotImplementedError

    def policy(self, context: Context, params: Any, router: Any) -> Policy:
        raise NotImplementedError

    def check(self, sizes: Sizes, env: Env, rates: Rates) -> None:
        """Refuse what it cannot train on."""
