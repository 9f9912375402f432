"""`make_train`: a whole training as a pure function."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.config.whole import Config, config_or_default
from ttosc_jax.core import train as algorithm
from ttosc_jax.core.arrays import is_traced
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.errors import InputError, check_choice
from ttosc_jax.core.network import Network
from ttosc_jax.core.state import TRACED, TrainState
from ttosc_jax.core.train import Trained
from ttosc_jax.runs.assembly import config_for, trainer_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.support.user_objects import UserParts


def make_train(
    config: Config | None = None,
    *,
    network: Network | None = None,
    model: CostModel | None = None,
    q_network: Any = None,
    demand: Any = None,
    learner: Any = None,
    networks: Any = None,
) -> Callable[..., Trained]:
    """Make `train(key, **settings)`, a pure function that trains agents under `config`.

    It works under `jit`, `vmap` and `shard_map(check_vma=False)`, and writes and prints nothing.
    With the key `jax.random.key(config.seed)`, it follows the curve of `run_training`, whose
    arguments these are.

    The `settings` may be traced: `learning_rate`, `learning_rate_decay`, `discount`,
    `temperature`, `epsilon_start`, `epsilon_end`, `anneal_episodes`, `target_period`, `set_aside`,
    `ppo_clip`, `gae_lambda`, `entropy_bonus`, `router_learning_rate` and `router_noise`.

    Its result has `metrics`, a dict with an entry an episode for each column of `metrics.csv` but
    `seconds` and `validation_delay_s`; and `weights`, for `make_policy`.
    """
    user = UserParts.of(q_network, demand, learner, networks)
    world = build_world(config_for(config_or_default(config), user), network, model, user=user)
    trainer = trainer_of(world, devices=jax.local_devices()[:1])
    env, knapsack, blank = trainer.env, trainer.knapsack, trainer.initial_state()

    def train(key: Array, **settings: Any) -> Trained:
        for name, value in settings.items():
            check_choice("traced setting", name, TRACED)
            if np.ndim(value):
                raise InputError(f"{name} must be one number. For several, use jax.vmap.")
            if not is_traced(value):
                world.config.replace(**{name: value})
        typed = {n: jnp.asarray(x, getattr(trainer.rates, n).dtype) for n, x in settings.items()}
        rates, sizes = trainer.rates._replace(seed=_seed_of(key), **typed), trainer.sizes
        if any(jax.typeof(x).manual_axis_type.varying for x in (rates.seed, *typed.values())):
            raise InputError("Pass check_vma=False to shard_map: our loops start from constants.")
        if "discount" in settings:
            sizes = dataclasses.replace(sizes, bootstraps=sizes.algorithm.has_target)
        weights, router = sizes.algorithm.first_weights(rates.key, env.network)
        # Zeros that the program makes are not stored in it.
        memory = jax.tree.map(
            lambda x: jnp.asarray(x) if x.any() else jnp.zeros(x.shape, x.dtype),
            (blank.replay, blank.slots),
        )
        state = TrainState.first(trainer.started(weights), router, memory, sizes.bootstraps)
        return _train(sizes, world.config.episodes, env, knapsack, rates, state)

    return train


_train = jax.jit(algorithm.train, static_argnums=(0, 1))


def _seed_of(key: Any) -> Array:
    """A key of another generator than the default gives two random words in place of its own."""
    try:
        words = jax.random.key_data(key)
    except TypeError:
        raise InputError(f"key must be a key, as from jax.random.key(0), got {key!r}.") from None
    if words.ndim > 1:
        raise InputError("key must be one key. For several, use jax.vmap.")
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
