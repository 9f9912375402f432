"""What a learner is: pure functions that the one training loop calls for every frame.

E environments (those of one device), M servers, J services. An observation is [rows, M, J], as in
`env/observation.py`.
"""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from ttosc_jax.env.episode import Env
from ttosc_jax.learning.state import AXIS, Rates, Sizes, TrainState
from ttosc_jax.policies.agents import Agents
from ttosc_jax.solvers.placement.storage import Knapsack


class Job(NamedTuple):
    """The run, as a learner sees it. Its properties and methods are public; its fields are not."""

    sizes: Sizes
    env: Env
    knapsack: Knapsack
    rates: Rates
    episode_key: Array

    @property
    def agents(self) -> Agents:
        """`agents(weights, observation)` gives the Q-network's scores [..., M, J]."""
        return self.sizes.algorithm.agents

    @property
    def learning_rate(self) -> Array:
        """The config's, as far as it has decayed."""
        return self.rates.learning_rate

    @property
    def discount(self) -> Array:
        return self.rates.discount

    @property
    def temperature(self) -> Array:
        return self.rates.temperature

    @property
    def progress(self) -> Array:
        """From 0 to 1 over `anneal_episodes`."""
        return self.rates.progress

    def choose(self, scores: Array) -> Array:
        """[..., M, J] each server's best set of services that fits."""
        return self.agents.choose(self.knapsack, scores)

    def mean(self, tree: Any) -> Any:
        """Over the devices."""
        return lax.pmean(tree, AXIS)

    def beside_group(self, values: Array) -> Array:
        """[E, ...] less the mean of the others that met the same demand, if there are any.

        For a reward, this removes the noise of demand and leaves the best action as it is.
        """
        if (size := self.sizes.group) == 1:
            return values
        groups = lax.all_gather(values, AXIS, tiled=True).reshape(-1, size, *values.shape[1:])
        # Exactly 0 where all chose alike: Adam would blow a rounding up to a whole step.
        return (size * values - groups.sum(1)[self.sizes.numbers() // size]) / (size - 1)


class Played(NamedTuple):
    """One frame of E environments. Before an episode's first frame, all counts are 0."""

    observation: Array  # [E, rows, M, J]
    scores: Array  # [E, M, J]
    action: Array  # [E, M, J] what `explore` made of them
    deployment: Array  # [E, M, J] what the knapsack made of that
    reward: Array  # [E] the team's, scaled if the config has `scale_rewards`
    gains: Any  # [E, M, J] each service's marginal gain, for a learner that `needs_gains`
    next_observation: Array
    frame: Array  # of the episode, from 0
    number: Array  # of frames before it in the whole run
    key: Array  # new in each frame, and the same on all devices
    routing: Any = None  # as a learned router played it


class Learner:
    """A learning algorithm for the agents. Subclass it and write `learn`; the rest has defaults.

    Every deployment is the knapsack of what `explore` gives, so it fits. The methods run under
    `jit`, on one device's E environments, and must be pure.
    """

    # Whether groups of `group_size` environments meet the same demand.
    in_groups: ClassVar[bool] = False
    # Whether `played.gains` is computed.
    needs_gains: ClassVar[bool] = False

    def init(self, agents: Agents, key: Array) -> Any:
        """Give the first weights, a dict. Others, such as a critic's, may join the agents'."""
        return agents.init(key)

    def memory(self, job: Job, played: Played) -> Any:
        """Give what is kept from frame to frame, as `[rows, E, ...]`. `played` is all zeros."""

    def scores(self, agents: Agents, weights: Any, observation: Array) -> Array:
        """Score each service: `[E, rows, M, J]` -> `[E, M, J]`. A knapsack deploys by these."""
        return agents(weights, observation)

    def explore(self, job: Job, scores: Array, keys: Array) -> Array:
        """Give the scores `[E, M, J]` to play in training, from a key for each environment."""
        return scores + job.temperature * logistic(uniforms(scores, keys)[..., 1:])

    def learn(self, job: Job, state: TrainState, played: Played) -> tuple[TrainState, Array]:
        """Learn from the frame just `played`: give the next state, and a loss for the metrics."""
        raise NotImplementedError

    def end_episode(
        self, job: Job, state: TrainState, observation: Array, key: Array
    ) -> tuple[TrainState, Array]:
        """Learn once after an episode, given its last observation: give the state and a loss."""
        return state, jnp.zeros(())

    # The rest is internal.

    _has_target: ClassVar[bool] = False  # a delayed copy of the weights, if there is a discount
    _uses_epsilon: ClassVar[bool] = False
    _weighs_waits: ClassVar[bool] = False  # whether a score is cut by the wait for its download

    def _check(self, job: Job) -> None:
        """Refuse what it cannot train on."""

    def _first_router(self, cells: int, units: int, key: Array) -> Any:
        """The weights of a routing that it learns in place of the scheduler."""

    def _router_memory(self, job: Job) -> Any:
        """That routing's replay."""

    def _router(self, weights: Any, noise: Any = None) -> Any:
        """That routing. With a scale of `noise`, it first takes a key."""


def uniforms(scores: Array, keys: Array) -> Array:
    """[E, M, 1 + J] one for each agent, and one for each of its scores."""
    cells, services = scores.shape[1:]
    return jax.vmap(lambda key: jax.random.uniform(key, (cells, 1 + services)))(keys)


def logistic(uniform: Array) -> Array:
    return logit(jnp.maximum(uniform, 1e-7))
