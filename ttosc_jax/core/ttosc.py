"""The paper's learner, Algorithm 1: double DQN on the team reward, with the knapsack as arg-max."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.learner import Job, Learner, Played, logistic, uniforms
from ttosc_jax.core.q_network import q_value
from ttosc_jax.core.replay import Batch, Replay
from ttosc_jax.core.state import TrainState


class TTOSC(Learner):
    """The paper's agents, trained in groups of environments that meet the same demand.

    Each learns what its deployment earns over those of the others in its group. With a discount
    that is double DQN. With the default of 0 it is a regression on one frame's reward, and no
    target network is kept.
    """

    in_groups: ClassVar[bool] = True
    has_target = uses_epsilon = True
    # The scale of the exploring noise, in temperatures.
    noise_scale = 1.0

    def memory(self, job: Job, played: Played) -> Replay:
        return Replay.empty(job, jnp.float32 if _centres_deployments(job) else bool)

    def explore(self, job: Job, scores: Array, keys: Array) -> Array:
        """With probability epsilon an agent deploys at random; in a group, it adds noise."""
        draws = uniforms(scores, keys)
        explores = draws[..., :1] < job.rates.epsilon
        if job.sizes.group > 1:
            # Random deployments all fill the storage, so they never show that less can be more.
            noise = self.noise_scale * job.temperature * logistic(draws[..., 1:])
            # A score beyond the noise's reach gets no data, and so would stay wrong for ever.
            aside = explores & (2 * abs(draws[..., 1:] - 0.5) > 1 - job.rates.set_aside)
            return jnp.where(aside, 0, scores) + explores * noise
        random = job.knapsack.storage.fill(explores * (1 + draws[..., 1:]))
        return jnp.where(explores, 2.0 * random - 1, scores)

    def learn(self, job: Job, state: TrainState, played: Played) -> tuple[TrainState, Any]:
        held = played.deployment
        held = job.beside_group(held) if _centres_deployments(job) else held
        replay = state.memory.add(played, held, job.beside_group(played.reward))

        def loss(weights: Any, target: Any, key: Array) -> Array:
            """The agents share no weights, so the sum of their errors gives each its gradient."""
            if job.sizes.group == 1 or _centres_deployments(job):
                errors = agent_errors(
                    job, weights, target, replay.sample_by_agent(job, played, key)
                )
                return (errors**2).mean((1, 2)).sum()
            batch, share = replay.sample(job, played, key), 1 - 1 / job.sizes.group
            errors = group_errors(
                job, weights, target, batch._replace(feedback=share * batch.feedback)
            )
            return jnp.var(errors, 1).mean(0).sum()

        state, value = job.update(state.replace(memory=replay), played, loss)
        return state, value / held.shape[1]


def _centres_deployments(job: Job) -> bool:
    """Whether a group's members all observe the same, as they do without downloads.

    Q is then linear in their deployments alone, so those can be compared as the rewards are.
    """
    return job.sizes.group > 1 and not job.env.downloads


def agent_errors(job: Job, weights: Any, target: Any, batch: Batch) -> Array:
    """[M, B, G] Q less its goal y, for a batch by agent."""
    job, goal = job.at(batch.envs), batch.feedback[..., 0]
    if job.sizes.bootstraps:
        valued = functools.partial(job.agents.by_agent, rows=batch.next_observation)
        choice = job.choose(valued(_chooser(job, weights, target)).swapaxes(0, 1)).swapaxes(0, 1)
        future = q_value(valued(target), choice)
        if job.sizes.group > 1:  # only differences count there
            future -= job.mean(future.mean(1, keepdims=True))
        goal += job.discount * future[..., None]
    values = job.agents.by_agent(weights, batch.observation)[:, :, None]
    return q_value(values, batch.deployment) - goal


def group_errors(
    job: Job, weights: Any, target: Any, batch: Batch, mixed: Callable[..., Array] | None = None
) -> Array:
    """[B, G, M] the same for whole groups. What their members' errors share is demand's noise.

    `mixed(weights, each, observation)` makes one Q [B, G, 1] of the agents' [B, G, M].
    """
    job = job.at(batch.envs)

    def value(weights: Any, observation: Array, deployment: Array) -> Array:
        each = q_value(job.agents.in_groups(weights, observation), deployment)
        return mixed(weights, each, observation) if mixed else each

    # A checkpoint may hold centred deployments, which are above 0 for what was deployed.
    now = value(weights, batch.observation, batch.deployment > 0)
    goal = batch.feedback[:, :, : now.shape[-1], 0]
    if job.sizes.bootstraps:
        scores = job.agents.in_groups(_chooser(job, weights, target), batch.next_observation)
        goal += job.discount * value(target, batch.next_observation, job.choose(scores))
    return now - goal


def _chooser(job: Job, weights: Any, target: Any) -> Any:
    """Double Q: the online network chooses the next deployment, and the target network values it.

    No state is terminal, since an episode ends by truncation.
    """
    return lax.stop_gradient(weights) if job.sizes.double_q else target
