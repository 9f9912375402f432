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
from ttosc_jax.core.env import Env, State
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.learner import Job, Learner, Played
from ttosc_jax.core.state import COLUMNS, Metrics, Rates, Sizes, TrainState, across_devices
from ttosc_jax.core.storage import Knapsack

# Routing entries of the environments that step together on a CPU, which limits memory.
STEP_ENTRIES = 2**20
ROUTER_STREAM, LEARNER_STREAM = 2**31 - 1, 2**31 - 2


def play_episode(
    sizes: Sizes, env: Env, knapsack: Knapsack, rates: Rates, state: TrainState
) -> tuple[TrainState, Metrics]:
    learner, numbers = sizes.algorithm.learner, sizes.numbers()
    key = jax.random.fold_in(rates.key, state.episode + 1)
    for_demand, for_acting, for_updates = jax.random.split(key, 3)
    for_learner = jax.random.fold_in(for_updates, LEARNER_STREAM)
    each_env = jax.vmap(jax.random.fold_in, (None, 0))
    episodes, nothing = jax.vmap(env.reset)(each_env(for_demand, numbers // sizes.group))
    bad_demand = jnp.array(False)
    if screened := getattr(env.demand, "screened", None):  # a user's function is not trusted
        source, bad_demand = screened(episodes.demand)
        episodes = episodes._replace(demand=source)

    def play_frame(carry: Any, frame: Array) -> tuple[Any, Any]:
        state, episodes, observation, totals = carry
        keys = each_env(for_acting, numbers * env.frames + frame)
        # Before the first frame nothing has been observed, so it is played at random.
        now = rates._replace(epsilon=jnp.where(frame == 0, 1, rates.epsilon))
        job = Job(sizes, env, knapsack, now, for_updates)
        scores = acting_scores(job, state.weights, observation)
        if env.downloads and learner.weighs_waits:
            scores *= env.downloads.worth(episodes.stored)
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
        return (state, episodes, after, _counted(totals, seen, frame > 0)), found

    first = jax.vmap(env.observed)(episodes, nothing)
    start = (state, episodes, first, jnp.zeros((len(numbers), 6)))
    (state, _, last, totals), found = lax.scan(play_frame, start, jnp.arange(env.frames))
    job = Job(sizes, env, knapsack, rates, for_updates)
    key = jax.random.fold_in(for_learner, env.frames - 1)
    state, final = _learned(job, "end_episode", state, last, key)
    own = {name: x[1:].mean() for name, x in found.items()}
    own = job.mean(own | {name: own.get(name, 0) + x for name, x in final.items()})
    bad_demand = across_devices(lax.pmax, bad_demand.astype(jnp.int32)) > 0
    return state, _summarise(job, totals, own)._replace(bad_demand=bad_demand)


def alike(sizes: Sizes) -> int:
    """Environments in a row on a device that are in one group, and so meet the same demand."""
    return math.gcd(sizes.group, sizes.num_envs // sizes.devices)


def acting_scores(job: Job, weights: Any, observation: Array) -> Array:
    """[E, M, J] Under our `scores`, those that met the same demand share a pass."""
    learner, shape = job.sizes.algorithm.learner, observation[:, 0].shape
    if type(learner).scores is not Learner.scores:
        return _checked(
            job.sizes, "scores", learner.scores(job.agents, weights, observation), shape
        )
    groups = observation.reshape(-1, alike(job.sizes), *observation.shape[1:])
    return job.agents.in_groups(weights, groups).reshape(shape)


def advance(
    job: Job, episodes: State, observation: Array, deployment: Array, router: Any, keys: Array
) -> tuple[Any, ...]:
    """Step every environment: its state, observation, reward, gains, learned routing and report."""
    env, needs_gains = job.env, job.sizes.algorithm.learner.needs_gains
    whole = needs_gains or bool(router)

    def one(episode: State, drawn: Any, before: Array, deployment: Array, key: Array) -> Any:
        noisy = router and functools.partial(router, jax.random.fold_in(key, ROUTER_STREAM))
        episode, step = env.step_on(episode, drawn, deployment, noisy, whole)
        gains = (
            job.rates.gain_scale * env.solvers.gains(env, deployment, step) if needs_gains else None
        )
        result, busy = step.schedule, (step.observation.sum((1, 2)) > 0).sum()
        hosted = deployment.sum(-1).mean()
        capped = (~result.converged).sum()
        seen = (result.delay.sum(), busy, step.reward, hosted, capped, result.gap.max())
        after, reward = env.observed(episode, step.observation, before), step.reward
        routing = router and result.routing
        return episode, after, reward * job.rates.reward_scale, gains, routing, seen

    cells, services = deployment.shape[1:]
    size = at_once(len(keys), env.demand.slots * cells * services * (cells if whole else 1))
    drawn = drawn_frames(job.sizes, env, episodes)
    return map_in_chunks(one, size, episodes, drawn, observation, deployment, keys)


def drawn_frames(sizes: Sizes, env: Env, episodes: State) -> Any:
    """`env.draw` for each environment, computed once for those that are alike."""
    same = alike(sizes)
    drawn = jax.vmap(env.draw)(jax.tree.map(lambda x: x[::same], episodes))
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


def _counted(totals: Array, seen: tuple[Array, ...], scored: Array) -> Array:
    """[E, 6] five sums and a maximum. Kept for each environment, they need no long reduction."""
    new = jnp.where(scored, jnp.stack(seen, 1, dtype=totals.dtype), 0)
    return jnp.where(jnp.arange(6)[None] < 5, totals + new, jnp.maximum(totals, new))


def _summarise(job: Job, totals: Array, own: dict[str, Array]) -> Metrics:
    delay_s, busy, reward, hosted, capped = across_devices(lax.psum, totals[:, :5].sum(0))
    played = float((job.env.frames - 1) * job.sizes.num_envs)
    return Metrics(
        delay_s=delay_s / jnp.maximum(busy, 1),
        reward=reward / played,
        loss=own.pop("loss", jnp.zeros(())),
        services_per_server=hosted / played,
        max_gap_s=across_devices(lax.pmax, totals[:, 5].max()),
        capped_slots=capped,
        own=own,
    )
