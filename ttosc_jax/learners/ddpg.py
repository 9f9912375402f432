"""The paper's DDPG baseline: an actor and a critic learn the routing, and TTOSC's agents deploy.

A transition is one service in one slot. Its reward is the delay that a task of that service saved
against the cloud. Services are drawn by their share of the tasks, so the mean is the slot's gain.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ttosc_jax.core.env import Variant
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.learner import Job, Played
from ttosc_jax.core.loop import ROUTER_STREAM
from ttosc_jax.core.network import Network
from ttosc_jax.core.replay import below, local_draws, observation_type, spread, store
from ttosc_jax.core.state import Learning, TrainState
from ttosc_jax.core.ttosc import TTOSC
from ttosc_jax.policies import actor
from ttosc_jax.policies.actor import Perceptron

# Transitions taken from each slot of a batch.
SERVICES_PER_SLOT = 4
# The actor steps more slowly than the critic that it follows.
ACTOR_PACE = 0.25
# The share by which the target networks move toward the online ones in an update.
TARGET_PACE = 0.01


class Weights(NamedTuple):
    actor: Any
    critic: Any


class Slots(NamedTuple):
    """The router's replay: a ring of frames, one column for each environment."""

    demand: Any  # [rows, E, K, M, J]
    deployment: Any  # [rows, E, M, J]
    routing: Any  # [rows, E, K, J, M, M + 1] as played, noise included


class Transitions(NamedTuple):
    state: Array  # [B, features]
    routing: Array  # [B, M, M + 1]
    reward: Array  # [B]
    next_state: Array
    link_mbps: Array  # [B, M, M]


class DDPG(TTOSC):
    """TTOSC's agents deploy, and an actor learns to route in place of the scheduler."""

    # Under an untrained router a good service can look very harmful, and has to be tried again.
    noise_scale = 2.5

    def learn(self, job: Job, state: TrainState, played: Played) -> tuple[TrainState, Array]:
        (state, loss), env = super().learn(job, state, played), job.env
        frame = env.layout.split(played.next_observation)[0][:, -env.demand.slots :]
        slots = store(state.slots, played.number, frame, played.deployment, played.routing)
        key = jax.random.fold_in(jax.random.fold_in(job.episode_key, ROUTER_STREAM), played.frame)
        rate, units = job.rates.router_learning_rate, job.sizes.algorithm.router_units

        def once(i: Array, router: Learning) -> Learning:
            draws = local_draws(job.sizes, jax.random.fold_in(key, i), (3 + SERVICES_PER_SLOT,))
            slope = gradient(units, router, job.discount, sample(job, slots, played, draws))
            router = router.descend(slope, Weights(ACTOR_PACE * rate, rate))
            target = router.target and optax.incremental_update(*router[:2], TARGET_PACE)
            return router._replace(target=target)

        router = jax.lax.fori_loop(0, job.sizes.router_updates, once, state.router)
        return state._replace(router=router, slots=slots), loss

    def check_job(self, job: Job) -> None:
        if job.env.has_options:
            raise InputError(
                "ddpg trains only in the paper's model. Train it without downloads, outages and "
                "--rate-spread, and give those to evaluate."
            )

    def init_router(self, cells: int, units: int, key: Array) -> Weights:
        state, keys = jnp.zeros(actor.feature_count(cells)), jax.random.split(key)
        pair = _critic_inputs(state, jnp.zeros((cells, cells + 1)))
        return Weights(
            actor.actor_network(units, cells).init(keys[0], state),
            Perceptron(units, 1).init(keys[1], pair),
        )

    def router_memory(self, job: Job) -> Slots:
        slots, cells, services = job.env.frame_shape
        ring = (-(-job.sizes.depth // slots), job.sizes.num_envs)
        return Slots(
            np.zeros((*ring, slots, cells, services), observation_type(job.env)),
            np.zeros((*ring, cells, services), bool),
            np.zeros((*ring, slots, services, cells, cells + 1), np.float32),
        )

    def make_router(self, weights: Weights, noise: Any = None) -> Any:
        if noise is None:
            return jax.tree_util.Partial(actor.route, weights.actor)
        return functools.partial(explore, weights.actor, noise)


def explore(
    params: Any, scale: Array, key: Array, network: Network, deployment: Array, demand: Array
) -> Array:
    """[K, J, M, M + 1] the actor's routing of a frame, with Gaussian noise on its logits."""
    cells = network.num_cells
    # The slots of a frame share their noise, since drawing it costs as much as the actor.
    noise = scale * jax.random.normal(key, (network.num_services, cells, cells + 1))
    return actor.route(params, network, deployment, demand, noise)


def sample(job: Job, slots: Slots, played: Played, draws: Array) -> Transitions:
    """Given uniform `draws` [3 + SERVICES_PER_SLOT, B], stratified as in `replay.by_agent`."""
    rows, envs, length = slots.demand.shape[:3]
    if job.env.variants:  # earlier episodes had other networks
        row = (played.number - below(draws[0], jnp.minimum(played.frame + 1, rows))) % rows
    else:
        row = below(draws[0], jnp.minimum(played.number + 1, rows))
    slot, env = below(draws[1], length), spread(draws[2], envs)

    def of_slot(variant: Variant, row: Array, env: Array, slot: Array, draws: Array) -> Transitions:
        system = job.env.varied(variant).system
        deployment, routing = slots.deployment[row, env], slots.routing[row, env, slot]
        demand = slots.demand[row, env, slot].astype(float)
        # The next frame has another deployment, so the last slot is followed by this frame's first.
        following = slots.demand[row, env, (slot + 1) % length]
        saved_s = system.cloud_s - system.origin_delay_s(deployment, demand, routing)
        tasks, network = demand.sum(0), system.network
        reward = (saved_s * demand).sum(0) / (jnp.maximum(tasks, 1e-12) * system.cloud_s.mean())
        service = ((draws * tasks.sum())[:, None] >= tasks.cumsum()[None, :-1]).sum(-1)
        now, then = (actor.features(network, deployment, x)[service] for x in (demand, following))
        links = jnp.tile(network.link_mbps, (len(service), 1, 1))
        return Transitions(now, routing[service], reward[service], then, links)

    each = jax.vmap(of_slot, out_axes=1)(job.at(env).variants, row, env, slot, draws[3:].T)
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), each)


def gradient(units: int, router: Learning, discount: Array, batch: Transitions) -> Weights:
    """Of the critic's squared error, and of minus the critic's value of the actor's routing."""
    links = batch.link_mbps
    policy = actor.actor_network(units, links.shape[-1])
    goal = batch.reward
    if router.target is not None:
        following = actor.routing(policy, router.target.actor, links, batch.next_state)
        goal += discount * value(units, router.target.critic, batch.next_state, following)

    def critic_loss(params: Any) -> Array:
        return ((value(units, params, batch.state, batch.routing) - goal) ** 2).mean()

    def actor_loss(params: Any) -> Array:
        proposed = actor.routing(policy, params, links, batch.state)
        return -value(units, router.params.critic, batch.state, proposed).mean()

    losses = (actor_loss, critic_loss)
    return Weights(*(jax.grad(loss)(p) for loss, p in zip(losses, router.params, strict=True)))


def value(units: int, params: Any, state: Array, routing: Array) -> Array:
    return Perceptron(units, 1).apply(params, _critic_inputs(state, routing))[..., 0]  # type: ignore[call-overload,return-value]


def _critic_inputs(state: Array, routing: Array) -> Array:
    """The action goes in as flows, so that an origin without tasks has no say."""
    cells = routing.shape[-2]
    flows = routing * state[..., cells : 2 * cells, None]
    return jnp.concatenate([state, 3 * flows.reshape(*state.shape[:-1], -1), 3 * flows.sum(-2)], -1)
