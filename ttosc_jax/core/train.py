"""Anything that trains, as pure functions: agents under a learner, or the forecaster."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.env import Env
from ttosc_jax.core.network import Network
from ttosc_jax.core.state import Metrics, Rates, Sizes, TrainState
from ttosc_jax.core.storage import Knapsack


@dataclasses.dataclass(frozen=True)
class Algorithm:
    """A subclass's fields are those that the compiled program depends on."""

    # If its weights suit any network: the name under which the package ships some.
    shipped_as: ClassVar[str] = ""
    # As in `Learner`.
    in_groups: ClassVar[Any] = False
    has_target: ClassVar[Any] = False
    uses_epsilon: ClassVar[Any] = False

    def first_weights(self, key: Array, network: Network) -> tuple[Any, Any]:
        """Those that deploy and any that route."""
        raise NotImplementedError

    def tunes(self, from_log: bool, pretrain: bool) -> bool:
        """Whether it starts from the shipped weights."""
        return False

    def warmed(self, weights: Any, plan: Any) -> Any:
        """Weights that deploy the `plan` of a warm start."""
        return weights

    def first_memory(self, sizes: Sizes, env: Env, rates: Rates) -> tuple[Any, Any]:
        """The state's `replay` and `slots`, on the host."""
        raise NotImplementedError

    def play_episode(
        self, sizes: Sizes, env: Env, knapsack: Knapsack, rates: Rates, state: TrainState
    ) -> tuple[TrainState, Metrics]:
        """Of one device's environments."""
        raise NotImplementedError

    def policy(self, context: Any, params: Any, router: Any) -> Any:
        raise NotImplementedError

    def check(self, sizes: Sizes, env: Env, rates: Rates) -> None:
        """Refuse what it cannot train on."""


class Trained(NamedTuple):
    """What `make_train`'s function returns."""

    metrics: dict[str, Array]  # [episodes] by the names of metrics.csv
    weights: Any


def episode(
    sizes: Sizes, env: Env, knapsack: Knapsack, rates: Rates, state: TrainState
) -> tuple[TrainState, Metrics]:
    """The training step. Its loss is NaN once any weight is not finite."""
    rates = rates.at(state.episode, sizes.algorithm.uses_epsilon)
    state, metrics = sizes.algorithm.play_episode(sizes, env, knapsack, rates, state)
    finite = jnp.array([jnp.isfinite(x).all() for x in jax.tree.leaves(state.all_weights)]).all()
    return state._replace(episode=state.episode + 1), metrics._replace(
        loss=jnp.where(finite, metrics.loss, jnp.nan),
        epsilon=rates.epsilon,
        updates=state.learning.adam.count,
    )


def train(
    sizes: Sizes, episodes: int, env: Env, knapsack: Knapsack, rates: Rates, state: TrainState
) -> Trained:
    """So many episodes from the first `state`, as one scan."""
    state, metrics = lax.scan(
        lambda state, _: episode(sizes, env, knapsack, rates, state), state, length=episodes
    )
    numbers = jnp.arange(1, episodes + 1)
    counts = {"episode": numbers, "frames": numbers * float(sizes.num_envs * env.frames)}
    # Nothing can be raised from here, so an episode with faulty demand has no figures.
    columns = {n: jnp.where(metrics.bad_demand, jnp.nan, x) for n, x in metrics.columns().items()}
    return Trained(counts | columns, state.all_weights)
