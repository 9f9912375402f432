"""Independent PPO (de Witt et al., 2020): each agent has its own policy and its own critic.

An action is the scores with logistic noise, and the knapsack makes a deployment of it. The
knapsack ignores whatever is not above 0, so all such values count as one action. That keeps the
likelihood exact, and spares the gradient the noise of services that nobody wants.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_sigmoid, sigmoid

from ttosc_jax.core import replay
from ttosc_jax.core.agents import Agents
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.learner import Job, Learner, Played
from ttosc_jax.core.state import TrainState
from ttosc_jax.learners.features import local_features
from ttosc_jax.policies.actor import Perceptron

CRITIC_UNITS = 32


class Rollout(NamedTuple):
    """The present episode, [frames, E, ...]."""

    observation: Any
    action: Any
    log_likelihood: Any  # [..., M]
    reward: Any


class IPPO(Learner):
    """PPO with a policy and a critic for each agent."""

    in_groups = True

    def first_critic(self, agents: Agents, key: Array) -> Any:
        seen = local_features(agents.layout, jnp.zeros(agents.observation_shape))
        return jax.vmap(Perceptron(CRITIC_UNITS, 1).init)(jax.random.split(key, len(seen)), seen)

    def values(self, agents: Agents, critic: Any, observation: Array) -> Array:
        """[..., rows, M, J] -> [..., M] the return that each agent's critic expects."""
        each = jax.vmap(Perceptron(CRITIC_UNITS, 1).apply, (0, -2), -2)
        return each(critic, local_features(agents.layout, observation))[..., 0]  # type: ignore[call-overload,return-value]

    def init(self, agents: Agents, key: Array) -> Any:
        return agents.init(key) | {"critic": self.first_critic(agents, jax.random.fold_in(key, 1))}

    def memory(self, job: Job, played: Played) -> Rollout:
        like = (played.observation, played.action, played.action[..., 0], played.reward)
        types = (replay.observation_type(job.env), *[np.float32] * 3)
        pairs = zip(like, types, strict=True)
        return Rollout(*(np.zeros((job.env.frames, *x.shape), kind) for x, kind in pairs))

    def learn(self, job: Job, state: TrainState, played: Played) -> tuple[TrainState, Any]:
        """It only keeps the frame. All updates come at the episode's end."""
        likelihood = log_likelihood(played.scores, played.action, job.temperature)
        kept = (played.observation, played.action, likelihood, job.beside_group(played.reward))
        return state.replace(memory=replay.store(state.memory, played.frame, *kept)), {}

    def end_episode(
        self, job: Job, state: TrainState, observation: Array, key: Array
    ) -> tuple[TrainState, Array]:
        # Before the first frame nothing has been observed, so it is no transition.
        rollout, rates = jax.tree.map(lambda x: x[1:], state.memory), job.rates
        before = (rollout.observation, observation[None])
        values = [self.values(job.agents, state.weights["critic"], x) for x in before]
        advantage = advantages(
            rollout.reward, jnp.concatenate(values), job.discount, rates.gae_lambda
        )
        returns = advantage + values[0]
        advantage = jax.vmap(job.beside_group)(advantage)
        advantage -= job.mean(advantage.mean())
        advantage /= jnp.sqrt(job.mean((advantage**2).mean())) + 1e-4

        count = job.env.frames * job.sizes.updates_per_frame

        def update(i: Array, carry: tuple[Any, Array]) -> tuple[Any, Array]:
            draws = replay.local_draws(job.sizes, jax.random.fold_in(key, i), (2,))
            frames = replay.below(draws[0], len(advantage))
            whole = (*rollout[:3], advantage, returns)
            envs = replay.spread(draws[1], advantage.shape[1])
            batch = replay.whole_groups(whole, frames, envs, job.sizes.group)
            now = state._replace(learning=carry[0])
            now, loss = now.descend(
                lambda w: self._loss(w, job.at(envs), *batch), job.learning_rate
            )
            return now.learning, carry[1] + loss / count

        start = (state.learning, jnp.zeros(()))
        learning, loss = lax.fori_loop(0, count, update, start)
        return state._replace(learning=learning), loss

    def _loss(self, weights: Any, job: Job, *batch: Array) -> Array:
        (observation, action, then, advantage, returns), rates = batch, job.rates
        scores = job.agents.in_groups(weights, observation)
        ratio = jnp.exp((log_likelihood(scores, action, job.temperature) - then).clip(max=20))
        clipped = ratio.clip(1 - rates.ppo_clip, 1 + rates.ppo_clip)
        gain = jnp.minimum(ratio * advantage, clipped * advantage)
        # Of whether each service is wanted.
        logits = scores / job.temperature
        entropy = (-log_sigmoid(-logits) - sigmoid(logits) * logits).sum(-1)
        errors = self.values(job.agents, weights["critic"], observation) - returns
        return (errors**2 - gain - rates.entropy_bonus * (1 - job.progress) * entropy).mean()

    def check_job(self, job: Job) -> None:
        if not job.temperature:
            raise InputError("ippo and mappo learn from noise, so temperature must be above 0.")


def log_likelihood(scores: Array, action: Array, temperature: Array) -> Array:
    """[..., J] -> [...] up to a constant."""
    noise = (action - scores) / temperature
    density = log_sigmoid(noise) + log_sigmoid(-noise)
    return jnp.where(action > 0, density, log_sigmoid(-scores / temperature)).sum(-1)


def advantages(reward: Array, values: Array, discount: Array, weight: Array) -> Array:
    """[F, E, M] generalised advantages, from `reward` [F, E] and `values` [F + 1, E, M]."""

    def back(later: Array, error: Array) -> tuple[Array, Array]:
        now = error + discount * weight * later
        return now, now

    errors = reward[..., None] + discount * values[1:] - values[:-1]
    return lax.scan(back, jnp.zeros_like(errors[0]), errors, reverse=True)[1]
