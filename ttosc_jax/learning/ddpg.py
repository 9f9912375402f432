"""The paper's DDPG baseline: an actor and a critic learn the routing, and TTOSC's agents deploy.

A transition is one service in one slot. Its reward is the delay that a task of that service saved
against the cloud. Services are drawn by their share of the tasks, so the mean is the slot's gain.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from ttosc_jax.model.delay import cloud_delay_s, origin_delay_s
from ttosc_jax.model.network import Network
from ttosc_jax.policies import actor
from ttosc_jax.policies.actor import Perceptron

# Transitions taken from each slot of a batch.
SERVICES_PER_SLOT = 4
# The actor steps more slowly than the critic that it follows.
ACTOR_PACE = 0.25
# The share by which the target networks move toward the online ones in an update.
TARGET_PACE = 0.01
ADAM = optax.scale_by_adam()


class Weights(NamedTuple):
    actor: Any
    critic: Any


class Router(NamedTuple):
    params: Weights
    target: Weights | None  # None when nothing bootstraps
    adam: Any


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


def initial_weights(units: int, cells: int, key: Array) -> Weights:
    state, keys = jnp.zeros(actor.feature_count(cells)), jax.random.split(key)
    pair = _critic_inputs(state, jnp.zeros((cells, cells + 1)))
    return Weights(
        actor.actor_network(units, cells).init(keys[0], state),
        Perceptron(units, 1).init(keys[1], pair),
    )


def empty_slots(rows: int, envs: int, frame: tuple[int, int, int], counts: np.dtype) -> Slots:
    slots, cells, services = frame
    return Slots(
        np.zeros((rows, envs, *frame), counts),
        np.zeros((rows, envs, cells, services), bool),
        np.zeros((rows, envs, slots, services, cells, cells + 1), np.float32),
    )


def explore(
    units: int,
    params: Any,
    scale: Array,
    key: Array,
    network: Network,
    deployment: Array,
    demand: Array,
) -> Array:
    """[K, J, M, M + 1] the actor's routing of a frame, with Gaussian noise on its logits."""
    cells = network.num_cells
    # The slots of a frame share their noise, since drawing it costs as much as the actor.
    noise = scale * jax.random.normal(key, (network.num_services, cells, cells + 1))
    state = actor.features(network, deployment, demand)
    return actor.routing(actor.actor_network(units, cells), params, network, state, noise)


def store(slots: Slots, frame: Array, new: Slots) -> Slots:
    row = frame % len(slots.demand)
    return Slots(*(a.at[row].set(b.astype(a.dtype)) for a, b in zip(slots, new, strict=True)))


def sample(network: Network, slots: Slots, played: Array, draws: Array) -> Transitions:
    """Given uniform `draws` [3 + SERVICES_PER_SLOT, B], stratified as in `replay.sample`."""
    rows, envs, length = slots.demand.shape[:3]
    batch = draws.shape[1]

    def below(draw: Array, limit: Any) -> Array:
        return jnp.minimum((draw * limit).astype(int), limit - 1)

    row, slot = below(draws[0], jnp.minimum(played, rows)), below(draws[1], length)
    env = below((jnp.arange(batch) + draws[2]) / batch, envs)
    deployment, routing = slots.deployment[row, env], slots.routing[row, env, slot]
    demand = slots.demand[row, env, slot].astype(float)
    # The next frame has another deployment, so the last slot is followed by this frame's first.
    following = slots.demand[row, env, (slot + 1) % length]

    cloud_s = cloud_delay_s(network)
    saved_s = cloud_s[None] - origin_delay_s(network, deployment, demand, routing)
    tasks = demand.sum(1)
    reward = (saved_s * demand).sum(1) / (jnp.maximum(tasks, 1e-12) * cloud_s.mean())
    edges = tasks.cumsum(1)
    service = ((draws[3:] * edges[None, :, -1])[..., None] >= edges[None, :, :-1]).sum(-1)
    states = (actor.features(network, deployment, each) for each in (demand, following))
    chosen = (jnp.tile(jnp.arange(batch), SERVICES_PER_SLOT), service.ravel())
    return Transitions(next(states)[chosen], routing[chosen], reward[chosen], next(states)[chosen])


def gradient(
    units: int, network: Network, router: Router, discount: Array, batch: Transitions
) -> Weights:
    """Of the critic's squared error, and of minus the critic's value of the actor's routing."""
    policy = actor.actor_network(units, network.num_cells)
    goal = batch.reward
    if router.target is not None:
        following = actor.routing(policy, router.target.actor, network, batch.next_state)
        goal += discount * value(units, router.target.critic, batch.next_state, following)

    def critic_loss(params: Any) -> Array:
        return ((value(units, params, batch.state, batch.routing) - goal) ** 2).mean()

    def actor_loss(params: Any) -> Array:
        proposed = actor.routing(policy, params, network, batch.state)
        return -value(units, router.params.critic, batch.state, proposed).mean()

    losses = (actor_loss, critic_loss)
    return Weights(*(jax.grad(loss)(p) for loss, p in zip(losses, router.params, strict=True)))


def descend(router: Router, slope: Weights, learning_rate: Array) -> Router:
    direction, adam = ADAM.update(slope, router.adam)
    steps = Weights(ACTOR_PACE * learning_rate, learning_rate)

    def move(step: Array, params: Any, along: Any) -> Any:
        return jax.tree.map(lambda p, d: p - step * d, params, along)

    params = jax.tree.map(move, steps, router.params, direction)
    target: Any = router.target and optax.incremental_update(params, router.target, TARGET_PACE)
    return Router(params, target, adam)


def value(units: int, params: Any, state: Array, routing: Array) -> Array:
    return Perceptron(units, 1).apply(params, _critic_inputs(state, routing))[..., 0]  # type: ignore[call-overload,return-value]


def _critic_inputs(state: Array, routing: Array) -> Array:
    """The action goes in as flows, so that an origin without tasks has no say."""
    cells = routing.shape[-2]
    flows = routing * state[..., cells : 2 * cells, None]
    return jnp.concatenate([state, 3 * flows.reshape(*state.shape[:-1], -1), 3 * flows.sum(-2)], -1)
