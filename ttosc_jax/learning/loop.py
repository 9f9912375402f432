"""One episode of acting and learning as one compiled scan, for every algorithm.

The functions here see one device's share of the environments and of each batch.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.scipy.special import logit

from ttosc_jax.dynamics.env import downloads_of, observed
from ttosc_jax.env import Env, State
from ttosc_jax.learning import ddpg, marginal, ttosc
from ttosc_jax.learning.replay import Batch, Replay, sample, store, transitions
from ttosc_jax.policies.networks import Agents, partial_values
from ttosc_jax.solvers.axes import map_in_chunks
from ttosc_jax.solvers.storage import Storage

# How the deployment is learned. Under ddpg, the routing is learned beside it.
ALGORITHMS: dict[str, Any] = {"ttosc": ttosc, "marginal": marginal, "ddpg": ttosc}
AXIS = "envs"
ROUTER_STREAM = 2**31 - 1
# Routing entries that a device holds at once; more environments take turns.
CPU_STEP_ELEMENTS, ACCELERATOR_STEP_ELEMENTS = 2**20, 2**26
ADAM = optax.scale_by_adam()


@dataclasses.dataclass(frozen=True)
class Sizes:
    """What the compiled program depends on."""

    algorithm: str
    agents: Agents
    num_envs: int
    batch_size: int
    depth: int  # transitions kept for each environment
    bootstraps: bool  # without a discount, the target needs no forward pass
    devices: int
    double_q: bool
    router_units: int  # 0 when the scheduler routes


class Rates(NamedTuple):
    """What can change without compiling again."""

    seed: Any
    epsilon: Any
    temperature: Any
    learning_rate: Any
    discount: Any
    target_period: Any
    updates_per_frame: Any
    feedback_scale: Any
    router_learning_rate: Any
    router_updates: Any
    router_noise: Any


class Learning(NamedTuple):
    params: Any
    target: Any  # None when nothing bootstraps
    adam: Any  # its count is the number of updates


class TrainState(NamedTuple):
    """All that a run carries between episodes. Random keys follow from the seed and `episode`."""

    learning: Learning
    replay: Replay
    episode: Array
    router: ddpg.Router | None = None
    slots: ddpg.Slots | None = None


class Metrics(NamedTuple):
    """Of one episode, without its first frame."""

    delay_s: Array
    reward: Array
    loss: Array
    services_per_server: Array
    max_gap_s: Array
    capped_slots: Array


def play_episode(
    sizes: Sizes, env: Env, storage: Storage, rates: Rates, state: TrainState
) -> tuple[TrainState, Metrics]:
    local = sizes.num_envs // sizes.devices
    key = jax.random.fold_in(jax.random.key(rates.seed), state.episode + 1)
    for_demand, for_acting, for_updates = jax.random.split(key, 3)
    # Keys follow an environment's global number, so the device count changes no episode.
    numbers = lax.axis_index(AXIS) * local + jnp.arange(local)
    each_env = jax.vmap(jax.random.fold_in, (None, 0))
    episodes, observation = jax.vmap(env.reset)(each_env(for_demand, numbers))
    observation = observed(env, episodes, observation)

    def play_frame(carry: Any, frame: Array) -> tuple[Any, Any]:
        state, episodes, observation = carry
        keys = each_env(for_acting, numbers * env.frames + frame)
        # Before the first frame nothing has been observed, so it is played at random.
        now = rates._replace(epsilon=jnp.where(frame == 0, 1, rates.epsilon))
        values = partial_values(sizes.agents, state.learning.params, observation)
        if downloads := downloads_of(env):
            values = ALGORITHMS[sizes.algorithm].look_ahead(values, downloads, episodes.stored)
        deployment = act(sizes.agents, storage, now, values, keys)
        router = state.router and functools.partial(
            ddpg.explore, sizes.router_units, state.router.params.actor, rates.router_noise
        )
        stepped = advance(sizes, env, episodes, deployment, router, keys)
        episodes, observation, feedback, routing, seen = stepped
        number, feedback = state.episode * env.frames + frame, feedback * rates.feedback_scale
        replay = store(state.replay, number, observation, deployment, feedback)

        def learn(i: Array, carry: tuple[Learning, Array]) -> tuple[Learning, Array]:
            key = jax.random.fold_in(for_updates, frame * rates.updates_per_frame + i)
            batch = draw_batch(sizes, env.frames, replay, number + 1, key)
            return update(sizes, storage, rates, carry[0], batch)

        ready = transitions(number + 1, env.frames) >= -(-sizes.batch_size // sizes.num_envs)
        count = jnp.where(ready, rates.updates_per_frame, 0)
        learning, loss = lax.fori_loop(0, count, learn, (state.learning, jnp.zeros(())))
        state = state._replace(learning=learning, replay=replay)
        if state.router:
            slots = ddpg.store(state.slots, number, ddpg.Slots(observation, deployment, routing))
            key = jax.random.fold_in(jax.random.fold_in(for_updates, ROUTER_STREAM), frame)
            routes = update_router(sizes, env, rates, state.router, slots, number + 1, key)
            state = state._replace(router=routes, slots=slots)
        return (state, episodes, observation), (*seen, loss)

    carry, seen = lax.scan(play_frame, (state, episodes, observation), jnp.arange(env.frames))
    return carry[0]._replace(episode=state.episode + 1), _summarise(*(x[1:] for x in seen))


def act(agents: Agents, storage: Storage, rates: Rates, values: Array, keys: Array) -> Array:
    """[E, M, J] each agent's knapsack on noisy values; with probability epsilon a random one."""
    cells, services = values.shape[1:]
    draws = jax.vmap(lambda key: jax.random.uniform(key, (cells, 1 + services)))(keys)
    explores = draws[..., :1] < rates.epsilon
    random = storage.fill(explores * (1 + draws[..., 1:]))
    noise = rates.temperature * logit(jnp.maximum(draws[..., 1:], 1e-7))
    return jnp.where(explores, random, agents.choose(storage, values + noise))


def advance(
    sizes: Sizes, env: Env, episodes: State, deployment: Array, router: Any, keys: Array
) -> tuple[Any, ...]:
    """Step every environment: its state, observation, feedback, learned routing and report."""

    def one(episode: State, deployment: Array, key: Array) -> tuple[Any, ...]:
        noisy = router and functools.partial(router, jax.random.fold_in(key, ROUTER_STREAM))
        episode, step = env.step(episode, deployment, noisy)
        feedback = ALGORITHMS[sizes.algorithm].feedback(env, deployment, step)
        result, busy = step.schedule, (step.observation.sum((1, 2)) > 0).sum()
        hosted = deployment.sum(-1).mean()
        seen = (result.delay.sum(), busy, step.reward, hosted, result.gap.max(), ~result.converged)
        observation = observed(env, episode, step.observation)
        return episode, observation, feedback, router and result.routing, seen

    cells, services = deployment.shape[1:]
    size = step_elements() // (env.demand.slots * cells * cells * services)
    return map_in_chunks(one, size, episodes, deployment, keys)


def step_elements() -> int:
    return CPU_STEP_ELEMENTS if jax.default_backend() == "cpu" else ACCELERATOR_STEP_ELEMENTS


def draw_batch(sizes: Sizes, frames: int, replay: Replay, played: Array, key: Array) -> Batch:
    draws = _own_draws(sizes, key, (2, replay.demand.shape[2]))
    return sample(replay, played, frames, sizes.depth, draws)


def _own_draws(sizes: Sizes, key: Array, shape: tuple[int, ...]) -> Array:
    """This device's part of a whole batch's uniform draws, which are on the last axis."""
    local, draws = (
        sizes.batch_size // sizes.devices,
        jax.random.uniform(key, (*shape, sizes.batch_size)),
    )
    return lax.dynamic_slice_in_dim(draws, lax.axis_index(AXIS) * local, local, len(shape))


def update(
    sizes: Sizes, storage: Storage, rates: Rates, learning: Learning, batch: Batch
) -> tuple[Learning, Array]:
    """One Adam step for every agent on its mean squared error. Returns the mean of those."""
    algorithm = ALGORITHMS[sizes.algorithm]
    goal = batch.feedback
    if sizes.bootstraps:
        online, target = (functools.partial(sizes.agents.apply, p) for p in learning[:2])
        choose = functools.partial(sizes.agents.choose, storage)
        future = algorithm.future_value(online if sizes.double_q else target, target, choose, batch)
        goal += rates.discount * future[..., None]

    def loss(params: Any) -> Array:
        values = sizes.agents.apply(params, batch.observation)
        # The agents share no weights, so the sum gives each the gradient of its own loss.
        return ((algorithm.prediction(values, batch) - goal) ** 2).mean((1, 2)).sum()

    value, gradient = lax.pmean(jax.value_and_grad(loss)(learning.params), AXIS)
    direction, adam = ADAM.update(gradient, learning.adam)
    params = jax.tree.map(lambda p, d: p - rates.learning_rate * d, learning.params, direction)
    held = learning.target
    if sizes.bootstraps:
        held = optax.periodic_update(params, held, adam.count, rates.target_period)
    return Learning(params, held, adam), value / len(goal)


def update_router(
    sizes: Sizes,
    env: Env,
    rates: Rates,
    router: ddpg.Router,
    slots: ddpg.Slots,
    played: Array,
    key: Array,
) -> ddpg.Router:
    def once(i: Array, router: ddpg.Router) -> ddpg.Router:
        draws = _own_draws(sizes, jax.random.fold_in(key, i), (3 + ddpg.SERVICES_PER_SLOT,))
        batch = ddpg.sample(env.network, slots, played, draws)
        slope = ddpg.gradient(sizes.router_units, env.network, router, rates.discount, batch)
        return ddpg.descend(router, lax.pmean(slope, AXIS), rates.router_learning_rate)

    return lax.fori_loop(0, rates.router_updates, once, router)


def _summarise(*seen: Array) -> Metrics:
    delay_s, busy, reward, hosted, gap_s, capped, loss = seen
    return Metrics(
        delay_s=lax.psum(delay_s.sum(), AXIS) / jnp.maximum(lax.psum(busy.sum(), AXIS), 1),
        reward=lax.pmean(reward.mean(), AXIS),
        loss=loss.mean(),
        services_per_server=lax.pmean(hosted.mean(), AXIS),
        max_gap_s=lax.pmax(gap_s.max(), AXIS),
        capped_slots=lax.psum(capped.sum(), AXIS),
    )
