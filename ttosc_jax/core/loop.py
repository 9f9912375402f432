"""One episode of acting and learning as one compiled scan, for every learner.

The functions here see one device's share of the environments.
"""

import functools
import math
import re
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.core.axes import map_in_chunks
from ttosc_jax.core.device import on_cpu
from ttosc_jax.core.env import Env, State, Step, Variant
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.learner import Job, Learner, Played
from ttosc_jax.core.network import Network
from ttosc_jax.core.state import COLUMNS, Metrics, Rates, Sizes, TrainState, across_devices
from ttosc_jax.core.storage import Knapsack

# Routing entries of the environments that step together on a CPU, which limits memory.
STEP_ENTRIES = 2**20
ROUTER_STREAM, LEARNER_STREAM, NETWORK_STREAM = 2**31 - 1, 2**31 - 2, 2**31 - 4


def play_episode(
    sizes: Sizes, env: Env, knapsack: Knapsack, rates: Rates, state: TrainState
) -> tuple[TrainState, Metrics]:
    learner, numbers = sizes.algorithm.learner, sizes.numbers()
    key = jax.random.fold_in(rates.key, state.episode + 1)
    for_demand, for_acting, for_updates = jax.random.split(key, 3)
    for_learner = jax.random.fold_in(for_updates, LEARNER_STREAM)
    each_env = jax.vmap(jax.random.fold_in, (None, 0))
    starts = each_env(for_demand, numbers // sizes.group)
    variants = variants_of(env, starts)

    def begin(variant: Variant, key: Array) -> tuple[State, Array, Array]:
        episode, nothing = env.varied(variant).reset(key)
        return *env.screened(episode), env.observed(episode, nothing)

    def play_frame(carry: Any, frame: Array) -> tuple[Any, Any]:
        state, episodes, observation, totals = carry
        keys = each_env(for_acting, numbers * env.frames + frame)
        # Before the first frame nothing has been observed, so it is played at random.
        now = rates._replace(epsilon=jnp.where(frame == 0, 1, rates.epsilon))
        job = Job(sizes, env, knapsack, now, for_updates, variants)
        scores = acting_scores(job, state.weights, observation)
        if env.downloads and learner.weighs_waits:
            scores *= env.varied(variants).downloads.worth(episodes.stored)
        action = _checked(sizes, "explore", learner.explore(job, scores, keys), scores.shape)
        deployment = job.choose(action)
        router = state.router and learner.make_router(state.router.params, rates.router_noise)
        stepped = advance(job, episodes, observation, deployment, router, keys)
        episodes, after, reward, gains, routing, seen = stepped
        played = Played(
            *(observation, scores, action, deployment, reward, gains, after, frame),
            number=state.episode * env.frames + frame,
            key=jax.random.fold_in(for_learner, frame),
            routing=routing,
        )
        state, found = _learned(job, "learn", state, played)
        return (state, episodes, after, counted(totals, seen, frame > 0)), found

    episodes, bad_demand, first = jax.vmap(begin)(variants, starts)
    start = (state, episodes, first, jnp.zeros((len(numbers), 6)))
    (state, _, last, totals), found = lax.scan(play_frame, start, jnp.arange(env.frames))
    job = Job(sizes, env, knapsack, rates, for_updates, variants)
    key = jax.random.fold_in(for_learner, env.frames - 1)
    state, final = _learned(job, "end_episode", state, last, key)
    own = {name: x[1:].mean() for name, x in found.items()}
    own |= {name: own.get(name, 0) + x for name, x in final.items()}
    return state, summarised(sizes, env, totals, own, bad_demand)


def variants_of(env: Env, keys: Array) -> Variant:
    """[E, ...] for episodes that start from these keys. Empty if all play the env's network."""
    if env.variants is None:
        return Variant()
    return jax.vmap(lambda key: env.variants(env, jax.random.fold_in(key, NETWORK_STREAM)))(keys)


def alike(sizes: Sizes) -> int:
    """Environments in a row on a device that are in one group, and so meet the same demand."""
    return math.gcd(sizes.group, sizes.num_envs // sizes.devices)


def acting_scores(job: Job, weights: Any, observation: Array) -> Array:
    """[E, M, J] Under our `scores`, those that met the same demand share a pass."""
    learner, shape = job.sizes.algorithm.learner, observation[:, 0].shape
    if type(learner).scores is Learner.scores:
        groups = observation.reshape(-1, same := alike(job.sizes), *observation.shape[1:])
        return job.at(slice(None, None, same)).agents.in_groups(weights, groups).reshape(shape)

    def scored(network: Network, observation: Array) -> Array:
        found = learner.scores(job.agents.on(network), weights, observation)
        return _checked(job.sizes, "scores", found, observation[:, 0].shape)

    if job.env.variants is None:
        return scored(job.network, observation)
    return jax.vmap(scored)(job.network, observation[:, None])[:, 0]


def advance(
    job: Job, episodes: State, observation: Array, deployment: Array, router: Any, keys: Array
) -> tuple[Any, ...]:
    """Step every environment: its state, observation, reward, gains, learned routing and report."""
    needs_gains, rates = job.sizes.algorithm.learner.needs_gains, job.rates
    whole = needs_gains or bool(router)

    def one(variant: Variant, episode: State, drawn: Any, *given: Array) -> Any:
        env, (before, deployment, key) = job.env.varied(variant), given
        noisy = router and functools.partial(router, jax.random.fold_in(key, ROUTER_STREAM))
        episode, step = env.step_on(episode, drawn, deployment, noisy, whole)
        gains = rates.gain_scale * env.solvers.gains(env, deployment, step) if needs_gains else None
        after, reward = env.observed(episode, step.observation, before), step.reward
        routing, seen = router and step.schedule.routing, reported(step, deployment)
        return episode, after, reward * rates.reward_scale, gains, routing, seen

    slots, cells, services = job.env.frame_shape
    size = at_once(len(keys), slots * cells * services * (cells if whole else 1))
    drawn = drawn_frames(job.sizes, job.env, job.variants, episodes)
    return map_in_chunks(one, size, job.variants, episodes, drawn, observation, deployment, keys)


def drawn_frames(sizes: Sizes, env: Env, variants: Variant, episodes: State) -> Any:
    """`env.draw` for each environment, computed once for those that are alike."""
    same = alike(sizes)
    firsts = jax.tree.map(lambda x: x[::same], (variants, episodes))
    drawn = jax.vmap(lambda variant, episode: env.varied(variant).draw(episode))(*firsts)
    return jax.tree.map(lambda x: x.repeat(same, 0), drawn)


def at_once(envs: int, entries: int) -> int:
    """How many environments of so many routing entries step together. On a CPU they take turns."""
    return min(envs, max(1, STEP_ENTRIES // entries)) if on_cpu() else envs


def _learned(job: Job, method: str, *given: Any) -> tuple[TrainState, dict[str, Array]]:
    answer, who = (
        getattr(job.sizes.algorithm.learner, method)(job, *given),
        job.sizes.algorithm.name,
    )
    if not (type(answer) is tuple and len(answer) == 2 and isinstance(answer[0], TrainState)):
        raise InputError(f"{who}.{method} must return the state and a loss, or a dict of metrics.")
    found = answer[1] if isinstance(answer[1], Mapping) else {"loss": answer[1]}
    for name in found.keys() - {"loss"}:
        if name in (*COLUMNS, "format") or not re.fullmatch(r"[A-Za-z]\w*", str(name), re.ASCII):
            raise InputError(
                f"{who}.{method} cannot name a metric {name!r}. Use letters, digits and _, and no "
                "name that metrics.csv has already."
            )
    return answer[0], {name: _checked(job.sizes, method, x, ()) for name, x in found.items()}


def _checked(sizes: Sizes, method: str, value: Any, shape: tuple[int, ...]) -> Array:
    if value is None or jnp.shape(value) != shape:
        raise InputError(
            f"{sizes.algorithm.name}.{method} must give {list(shape) or 'one number a metric'}"
            f", got {value if value is None else list(jnp.shape(value))}."
        )
    return jnp.asarray(value, float)


def reported(step: Step, deployment: Array) -> tuple[Array, ...]:
    """What the metrics need of one environment's frame."""
    result, busy = step.schedule, (step.observation.sum((1, 2)) > 0).sum()
    hosted, capped = deployment.sum(-1).mean(), (~result.converged).sum()
    return result.delay.sum(), busy, step.reward, hosted, capped, result.gap.max()


def counted(totals: Array, seen: tuple[Array, ...], scored: Any) -> Array:
    """[E, 6] five sums and a maximum. Kept for each environment, they need no long reduction."""
    new = jnp.where(scored, jnp.stack(seen, 1, dtype=totals.dtype), 0)
    return jnp.where(jnp.arange(6)[None] < 5, totals + new, jnp.maximum(totals, new))


def summarised(
    sizes: Sizes, env: Env, totals: Array, own: dict[str, Array], bad_demand: Array
) -> Metrics:
    delay_s, busy, reward, hosted, capped = across_devices(lax.psum, totals[:, :5].sum(0))
    played, own = float((env.frames - 1) * sizes.num_envs), across_devices(lax.pmean, own)
    return Metrics(
        delay_s=delay_s / jnp.maximum(busy, 1),
        reward=reward / played,
        loss=own.pop("loss", jnp.zeros(())),
        services_per_server=hosted / played,
        max_gap_s=across_devices(lax.pmax, totals[:, 5].max()),
        capped_slots=capped,
        own=own,
        bad_demand=across_devices(lax.pmax, bad_demand.any().astype(jnp.int32)) > 0,
    )
