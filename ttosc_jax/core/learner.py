"""What a learner is: pure functions that the one training loop calls for every frame.

E environments (those of one device), M servers, J services. An observation is [rows, M, J], as in
`observation.py`. The package's own learners use nothing but what is here, and the replay.
"""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from ttosc_jax.core.agents import Agents, check_batch
from ttosc_jax.core.axes import either, repeated
from ttosc_jax.core.env import Env, Variant
from ttosc_jax.core.network import Network
from ttosc_jax.core.state import AXIS, Learning, Rates, Sizes, TrainState, across_devices
from ttosc_jax.core.storage import Knapsack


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


class Job(NamedTuple):
    """The run, as a learner sees it."""

    sizes: Sizes
    env: Env
    usual_knapsack: Knapsack
    rates: Rates
    episode_key: Array
    variants: Variant = Variant()  # [E, ...] where each environment has a network of its own

    @property
    def agents(self) -> Agents:
        """`agents(weights, observation)` gives the Q-network's scores [..., M, J]."""
        return self.sizes.algorithm.agents.on(self.network)

    @property
    def network(self) -> Network:
        """In training over many networks, its arrays have a first axis of environments."""
        return self.env.varied(self.variants).network

    @property
    def knapsack(self) -> Knapsack:
        return self.variants.knapsack or self.usual_knapsack

    def at(self, envs: Any) -> "Job":
        """For a batch from these of its environments, which may each have their own network."""
        return self._replace(variants=jax.tree.map(lambda x: x[envs], self.variants))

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
        if self.env.variants is None:
            return self.agents.choose(self.knapsack, scores)
        check_batch(self.network, scores.shape[0])
        return jax.vmap(self.agents.choose)(self.knapsack, scores)

    def mean(self, tree: Any) -> Any:
        """Over the devices."""
        return across_devices(lax.pmean, tree)

    def beside_group(self, values: Array) -> Array:
        """[E, ...] less the mean of the others that met the same demand, if there are any.

        For a reward, this removes the noise of demand and leaves the best action as it is.
        """
        if (size := self.sizes.group) == 1:
            return values
        whole = lax.all_gather(values, AXIS, tiled=True) if self.sizes.devices > 1 else values
        sums = whole.reshape(-1, size, *values.shape[1:]).sum(1)
        # Exactly 0 where all chose alike: Adam would blow a rounding up to a whole step.
        return (size * values - sums[self.sizes.numbers() // size]) / (size - 1)

    def kept(self, played: Played) -> Array:
        """How many transitions of each environment may be replayed: none from other networks."""
        made = transitions(played.number + 1, self.env.frames)
        return jnp.minimum(played.frame if self.env.variants else made, self.sizes.depth)

    def update(
        self, state: TrainState, played: Played, loss: Callable[[Any, Any, Array], Any]
    ) -> tuple[TrainState, Any]:
        """A frame's Adam steps once a replay holds a batch, and the copies to the target network.

        `loss(weights, target, key)` draws a batch. It gives a number, or a dict of metrics with a
        "loss". This returns the state, and what the last call gave.
        """
        sizes, count = self.sizes, self.sizes.updates_per_frame
        # Where the network changes with each episode, one may be too short to fill a batch.
        ready = self.kept(played) >= (
            1 if self.env.variants else -(-sizes.batch_size // sizes.num_envs)
        )

        def step(before: Learning, number: Array) -> tuple[Learning, Any]:
            key = jax.random.fold_in(self.episode_key, played.frame * count + number)

            def measured(weights: Any) -> tuple[Array, Any]:
                found = loss(weights, before.target, key)
                return found["loss"] if isinstance(found, Mapping) else found, found

            gradient, found = jax.grad(measured, has_aux=True)(before.params)
            params, target, adam = before.descend(gradient, self.learning_rate)
            if sizes.bootstraps:
                target = either(adam.count % self.rates.target_period == 0, params, target)
            return Learning(params, target, adam), found

        @jax.jit  # so that it is traced once, for its shapes and for its work
        def steps(before: Learning) -> tuple[Learning, Any]:
            learning, found = lax.scan(step, before, jnp.arange(count))
            return learning, jax.tree.map(lambda x: x[-1], found)

        nothing = jax.tree.map(jnp.zeros_like, steps.eval_shape(state.learning)[1])
        learning, last = repeated(1 * ready, 1, lambda _, x: steps(x[0]), (state.learning, nothing))
        return state._replace(learning=learning), last


class Learner:
    """A learning algorithm for the agents. Subclass it and write `learn`; the rest has defaults.

    Every deployment is the knapsack of what `explore` gives, so it fits. The methods run under
    `jit`, on one device's E environments, and must be pure.
    """

    # Whether groups of `group_size` environments meet the same demand.
    in_groups: ClassVar[bool] = False
    # Whether `played.gains` is computed.
    needs_gains: ClassVar[bool] = False
    # Whether a delayed copy of the weights is kept. Without a discount there is none.
    has_target: ClassVar[bool] = False
    # Whether `job.rates.epsilon` follows its schedule, or is 0.
    uses_epsilon: ClassVar[bool] = False
    # Whether a service's score is cut by the wait for its download.
    weighs_waits: ClassVar[bool] = False

    def check_job(self, job: Job) -> None:
        """Raise a `ValueError` for what it cannot train on, before anything is compiled."""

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

    def learn(self, job: Job, state: TrainState, played: Played) -> tuple[TrainState, Any]:
        """Learn from the frame just `played`: give the state, and a loss or a dict of metrics."""
        raise NotImplementedError

    def end_episode(
        self, job: Job, state: TrainState, observation: Array, key: Array
    ) -> tuple[TrainState, Any]:
        """Learn once after an episode, given its last observation. It gives what `learn` does."""
        return state, {}

    def init_router(self, cells: int, units: int, key: Array) -> Any:
        """Give the weights of a routing that it learns in place of the scheduler, if any."""

    def router_memory(self, job: Job) -> Any:
        """Give that routing's own memory, which becomes `state.slots`."""

    def make_router(self, weights: Any, noise: Any = None) -> Any:
        """Give that routing, of `(network, deployment, demand)`. With `noise`, a key is first."""


def transitions(played: Array, frames: int) -> Array:
    """How many each environment has made in `played` frames. An episode's first frame is none."""
    return played - (played + frames - 1) // frames


def uniforms(scores: Array, keys: Array) -> Array:
    """[E, M, 1 + J] one for each agent, and one for each of its scores."""
    cells, services = scores.shape[1:]
    return jax.vmap(lambda key: jax.random.uniform(key, (cells, 1 + services)))(keys)


def logistic(uniform: Array) -> Array:
    return logit(jnp.maximum(uniform, 1e-7))
