"""The paper's learner, Algorithm 1: double DQN on the team reward, with the knapsack as arg-max."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from ttosc_jax.learning import replay
from ttosc_jax.learning.interface import Job, Learner, Played, logistic, uniforms
from ttosc_jax.learning.state import Learning, TrainState
from ttosc_jax.policies.networks import q_value

# The agents' networks with given weights: [M, rows, B, J] -> [M, B, J].
Values = Callable[[Array], Array]


class TTOSC(Learner):
    in_groups = _has_target = _uses_epsilon = True
    _noise = 1.0  # in temperatures

    def memory(self, job: Job, played: Played) -> replay.Replay:
        return replay.empty(job, bool if job.sizes.group == 1 else jnp.float32, 1)

    def explore(self, job: Job, scores: Array, keys: Array) -> Array:
        """With probability epsilon an agent deploys at random; in a group, it adds noise."""
        draws = uniforms(scores, keys)
        explores = draws[..., :1] < job.rates.epsilon
        if job.sizes.group > 1:
            # Random deployments all fill the storage, so they never show that less can be more.
            noise = self._noise * job.temperature * logistic(draws[..., 1:])
            # A score beyond the noise's reach gets no data, and so would stay wrong for ever.
            aside = explores & (2 * abs(draws[..., 1:] - 0.5) > 1 - job.rates.set_aside)
            return jnp.where(aside, 0, scores) + explores * noise
        random = job.knapsack.storage.fill(explores * (1 + draws[..., 1:]))
        return jnp.where(explores, 2.0 * random - 1, scores)

    def learn(self, job: Job, state: TrainState, played: Played) -> tuple[TrainState, Array]:
        cells = played.deployment.shape[1]
        reward = played.reward[:, None, None].repeat(cells, 1)
        # Q is linear in the deployment, so that is compared within the group as the reward is.
        state = replay.stored(state, played, *map(job.beside_group, (played.deployment, reward)))
        loss = functools.partial(batch_loss, job, state.memory, played.number + 1)
        state, value = replay.after_updates(job, state, played, loss)
        return state, value / cells


def batch_loss(job: Job, ring: replay.Replay, played: Array, learning: Learning, key: Array) -> Any:
    """The agents share no weights, so the sum of their errors gives each its own gradient."""
    batch = replay.agents_batch(job, ring, played, key)
    goal = batch.feedback[..., 0]
    if job.sizes.bootstraps:
        online, target = (
            functools.partial(job.agents.by_agent, weights) for weights in learning[:2]
        )
        future = future_value(online if job.sizes.double_q else target, target, job.choose, batch)
        if job.sizes.group > 1:  # only differences count there
            future -= job.mean(future.mean(1, keepdims=True))
        goal += job.discount * future[..., None]

    def loss(weights: Any) -> Array:
        values = job.agents.by_agent(weights, batch.observation)[:, :, None]
        return ((q_value(values, batch.deployment) - goal) ** 2).mean((1, 2)).sum()

    return loss


def future_value(online: Values, target: Values, choose: Values, batch: replay.Batch) -> Array:
    """[M, B] the online network chooses the next deployment, and the target network values it.

    No state is terminal, since an episode ends by truncation.
    """
    choice = choose(online(batch.next_observation).swapaxes(0, 1)).swapaxes(0, 1)
    return q_value(target(batch.next_observation), choice)
