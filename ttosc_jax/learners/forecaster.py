"""Trains the forecaster of `pretrained` and `planner`, by the likelihood of each next frame.

Each environment follows a stream of demand from episode to episode, and now and then begins a new
one. So a batch holds memories of all ages. No weight changes a memory, so no gradient runs back.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from ttosc_jax.core.env import Env
from ttosc_jax.core.network import Network
from ttosc_jax.core.state import Learning, Metrics, Rates, Sizes, TrainState, across_devices
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.core.train import Algorithm
from ttosc_jax.dynamics import families
from ttosc_jax.dynamics.logged import LoggedDemand
from ttosc_jax.policies.forecast.memory import empty_memory, remember, summarise
from ttosc_jax.policies.forecast.model import Forecaster, surprise, untrained
from ttosc_jax.policies.forecasting import Pretrained
from ttosc_jax.policies.interface import Context

# On a log, the step size is this share of the usual one, and a stream lasts so many frames.
TUNING_PACE, LOG_LIFETIME = 0.05, 60
# A burst's gradient would swamp a batch.
CLIP = optax.clip_by_global_norm(1)


class Pretraining(Algorithm):
    shipped_as = "pretrained"

    def first_weights(self, key: Array, network: Network) -> tuple[Any, Any]:
        return untrained(key), None

    def tunes(self, from_log: bool, pretrain: bool) -> bool:
        return from_log

    def first_memory(self, sizes: Sizes, env: Env, rates: Rates) -> tuple[Any, Any]:
        shapes = jax.eval_shape(_begin, env, jax.random.key(0))
        return jax.tree.map(
            lambda x: np.zeros((1, sizes.num_envs, *x.shape), x.dtype), shapes
        ), None

    def play_episode(
        self, sizes: Sizes, env: Env, knapsack: Knapsack, rates: Rates, state: TrainState
    ) -> tuple[TrainState, Metrics]:
        key = jax.random.fold_in(rates.key, state.episode + 1)
        step = rates.learning_rate * (TUNING_PACE if env.from_log else 1)

        def play_frame(carry: tuple[Learning, Any], frame: Array) -> tuple[Any, Array]:
            learning, streams = carry
            keys = jax.vmap(jax.random.fold_in, (None, 0))(
                key, sizes.numbers() * env.frames + frame
            )
            first = (state.episode == 0) & (frame == 0)
            streams, *batch = jax.vmap(_advance, (None, None, 0, 0))(env, first, streams, keys)
            loss, gradient = jax.value_and_grad(_loss)(learning.params, *batch)
            gradient = CLIP.update(across_devices(lax.pmean, gradient), optax.EmptyState())[0]
            return (learning.descend(gradient, step), streams), loss

        start = (state.learning, jax.tree.map(lambda x: x[0], state.replay))
        (learning, streams), loss = lax.scan(play_frame, start, jnp.arange(env.frames))
        state = TrainState(learning, jax.tree.map(lambda x: x[None], streams), state.episode)
        # Nothing is deployed or routed here. The checks on validation demand show the delay.
        return state, Metrics(
            jnp.nan, jnp.nan, across_devices(lax.pmean, loss.mean()), jnp.nan, 0.0, 0
        )

    def policy(self, context: Context, params: Any, router: Any) -> Pretrained:
        return Pretrained(context, params)


def _begin(env: Env, key: Array) -> tuple[Any, Any]:
    """A stream: the source of its demand, and the memory of it."""
    if isinstance(env.demand, LoggedDemand):
        return env.demand.start(key), empty_memory(*env.frame_shape[1:])
    return families.start(key), empty_memory(families.CELLS, families.SERVICES)


def _advance(env: Env, first: Array, stream: Any, key: Array) -> tuple[Any, ...]:
    """The stream after a frame; and the memory before, the flat guess and the frame."""
    for_end, for_start, for_frame = jax.random.split(key, 3)
    source, chance, log = stream[0], jax.random.uniform(for_end), env.demand
    if isinstance(log, LoggedDemand):
        ends = (chance * LOG_LIFETIME < 1) | (source + log.slots > len(log.counts))
    else:
        ends = chance * source.kind["lifetime"] < 1
    new = _begin(env, for_start)
    source, memory = jax.tree.map(lambda a, b: jnp.where(first | ends, a, b), new, stream)
    if isinstance(log, LoggedDemand):
        (source, frame), flat = log.next_frame(source), None
    else:
        (source, frame), flat = (
            families.next_frame(source, for_frame),
            source.used[0] / source.used[0].sum(),
        )
    return (source, remember(memory, frame, flat)), memory, flat, frame


def _loss(params: Any, *batch: Any) -> Array:
    def one(memory: Any, flat: Any, frame: Array) -> Array:
        forecast: Any = Forecaster().apply(params, memory, flat)
        came = summarise(frame, np.ones(len(frame), np.float32))
        return surprise(forecast, came) * (memory.averages.slots[-1] > 0)

    return jax.vmap(one)(*batch).mean()
