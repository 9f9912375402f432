"""Trains the generalist's Q-network: from random weights, or on from the shipped ones.

After each frame, the marginal gains say which replicas would have paid. The scores then move from
the deployment that the knapsack chose toward the one that it chooses once those gains are added
(direct loss minimisation, McAllester et al., 2010). They settle at a multiple of the mean gains.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from ttosc_jax.core.env import Conditions, Env, Variant
from ttosc_jax.core.learner import logistic
from ttosc_jax.core.loop import counted, reported, summarised, variants_of
from ttosc_jax.core.network import Network
from ttosc_jax.core.state import Learning, Metrics, Rates, Sizes, TrainState, across_devices
from ttosc_jax.core.storage import Knapsack
from ttosc_jax.core.train import Algorithm
from ttosc_jax.dynamics.regimes import Regimes
from ttosc_jax.planning.placement.gains import gains_of, slot_terms
from ttosc_jax.policies.forecast.memory import Memory
from ttosc_jax.policies.forecast.slots import forecast_slots
from ttosc_jax.policies.generalist import model
from ttosc_jax.policies.generalist.policy import Generalist, OwnCellGeneralist, check_system
from ttosc_jax.policies.interface import Context

# Gains are counted in servers' parts of the delay, up to MOST_GAIN. A score moves by PUSH for each.
PUSH, MOST_GAIN = 8.0, 3.0
# A score is pulled back by this share of its size, which keeps it within reach of the noise.
SHRINK = 0.005
# The two deployments are compared over DRAWS of noise. The one that is played has less of it.
DRAWS, PLAYED_NOISE = 4, 0.6
FORECAST_SLOTS = 3
CLIP = optax.clip_by_global_norm(1)


@dataclasses.dataclass(frozen=True)
class GeneralistTraining(Algorithm):
    shipped_as = "generalist"
    policy_class: Any = Generalist

    def first_weights(self, key: Array, network: Network) -> tuple[Any, Any]:
        return model.untrained(key), None

    def tunes(self, from_log: bool, pretrain: bool) -> bool:
        return not pretrain

    def first_memory(self, sizes: Sizes, env: Env, rates: Rates) -> tuple[Any, Any]:
        return None, None

    def check(self, sizes: Sizes, env: Env, rates: Rates) -> None:
        check_system(self.shipped_as, env.system)

    def policy(self, context: Context, params: Any, router: Any) -> Generalist:
        return self.policy_class(context, params)

    def play_episode(
        self, sizes: Sizes, env: Env, knapsack: Knapsack, rates: Rates, state: TrainState
    ) -> tuple[TrainState, Metrics]:
        own_cell, numbers = self.policy_class.own_cell, sizes.numbers()
        for_demand, for_noise = jax.random.split(jax.random.fold_in(rates.key, state.episode + 1))
        each_env = jax.vmap(jax.random.fold_in, (None, 0))
        keys = each_env(for_demand, numbers)
        variants = variants_of(env, keys)
        # The forecaster knows the demand of pretraining, where one short frame is mostly noise.
        by_forecast = isinstance(env.variants, Regimes) and not own_cell

        def begin(variant: Variant, key: Array) -> tuple[Any, Array]:
            """The first frame is only observed."""
            own = env.varied(variant)
            episode, bad_demand = own.screened(own.reset(key)[0])
            episode, frame, _ = own.draw(episode)
            memory = model.after(model.no_memory(frame.shape[1:], own_cell), frame, own_cell)
            return (episode, memory, jnp.zeros(frame.shape[1:], bool)), bad_demand

        def play(weights: Any, variant: Variant, stream: Any, key: Array) -> tuple[Array, Any]:
            (episode, memory, held), own = stream, env.varied(variant)
            scores = model.scores(weights, own.network, memory, held, own_cell)
            known = lax.stop_gradient(scores)
            noise = logistic(jax.random.uniform(key, (DRAWS, *scores.shape)))
            worth = own.downloads.worth(episode.stored) if own.downloads else 1
            best = (variant.knapsack or knapsack).best
            played = best(known * worth + PLAYED_NOISE * noise[0])
            episode, step = own.step_on(episode, own.draw(episode), played, None)
            if by_forecast:
                gains = _expected_gains(own, played, memory)
            else:
                gains = own.solvers.gains(own, played, step) / (step.delay_s + 1e-20)
            servers = (own.network.storage_gb > 0).sum().clip(1)
            gains = (gains * servers).clip(-MOST_GAIN, MOST_GAIN)
            pushed = known + PUSH * (gains - SHRINK * (1 - 0.9 * rates.progress) * known)
            tried, better = (best((x * worth)[None] + noise) for x in (known, pushed))
            change = (better * 1.0 - tried).mean(0) / (PUSH * servers)
            stream = (episode, model.after(memory, step.observation, own_cell), played)
            return -(change * scores).sum(), (
                stream,
                reported(step, played),
                (change * gains).sum(),
            )

        def play_frame(carry: tuple[Learning, Any, Array], frame: Array) -> tuple[Any, Array]:
            learning, streams, totals = carry

            def loss(weights: Any) -> tuple[Array, Any]:
                keys = each_env(for_noise, numbers * env.frames + frame)
                each, rest = jax.vmap(play, (None, 0, 0, 0))(weights, variants, streams, keys)
                return each.mean(), rest

            gradient, (streams, seen, missed) = jax.grad(loss, has_aux=True)(learning.params)
            gradient = CLIP.update(across_devices(lax.pmean, gradient), optax.EmptyState())[0]
            learning = learning.descend(gradient, rates.learning_rate)
            return (learning, streams, counted(totals, seen, True)), missed.mean()

        streams, bad_demand = jax.vmap(begin)(variants, keys)
        start = (state.learning, streams, jnp.zeros((len(numbers), 6)))
        (learning, _, totals), missed = lax.scan(play_frame, start, jnp.arange(1, env.frames))
        # The loss is the share of the delay that the better deployments seem to save.
        metrics = summarised(sizes, env, totals, {"loss": missed.mean()}, bad_demand)
        return state._replace(learning=learning), metrics


@dataclasses.dataclass(frozen=True)
class OwnCellTraining(GeneralistTraining):
    shipped_as = "generalist_own_cell"
    policy_class: Any = OwnCellGeneralist


def _expected_gains(env: Env, deployment: Array, memory: Memory) -> Array:
    """[M, J] the marginal gains on the forecast's slots, as shares of the delay."""
    slots, weights = forecast_slots(model.forecast(memory), FORECAST_SLOTS)
    weights, system = weights[:, None], env.system
    routing = env.play(deployment, slots, Conditions())[0].schedule.routing
    tasks = (slots * weights).sum(0).sum(0)

    def in_slot(counts: Array, routing: Array) -> tuple[Any, Array]:
        terms = slot_terms(system, deployment[None], None, tasks[None], counts[None], routing[None])
        return terms, system.origin_delay_s(deployment, counts, routing) * counts

    terms, delay_s = jax.vmap(in_slot)(slots, routing)
    summed = [(x[:, 0] * weights).sum(0) for x in terms]
    return gains_of(system, deployment, None, tasks, summed).net / (delay_s * weights).sum()
