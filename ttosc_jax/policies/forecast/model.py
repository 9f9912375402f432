"""The forecaster. It sees one cell and service at a time, and only ratios, so it fits any size."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ttosc_jax.core.arrays import joined
from ttosc_jax.core.objective import per_task
from ttosc_jax.policies.forecast.memory import (
    FAST,
    GUESSES,
    MIDDLE,
    SLOW,
    Memory,
    Summary,
    empty_memory,
    guesses,
)

UNITS = 48
# Added to the variance of the logarithm of a load, so that a constant one has a finite loss.
LEAST_VARIANCE = 0.01


class Forecast(NamedTuple):
    shares: Array  # [M, J] of a slot's tasks
    # [J] the mean and the variance of the logarithm of the load that a task of the service finds
    log_load: Array
    spread: Array


class Forecaster(nn.Module):
    """It mixes the memory's guesses. With last layers of zeros, it takes their plain mean."""

    @nn.compact
    def __call__(self, memory: Memory, flat: Any = None) -> Forecast:
        averages, options = memory.averages, guesses(memory, flat)
        usual, log_tasks = options.mean(0) + 1e-12, per_task(averages.log_tasks, averages.slots)
        errors = (memory.errors + 1e-9).T  # [J, GUESSES]
        volume = jnp.stack(
            [log_tasks[FAST] - log_tasks[SLOW], *jnp.log1p(averages.slots[np.array([FAST, SLOW])])]
        )
        seen: Any = (
            jnp.log(options / usual[None] + 0.02).transpose(1, 2, 0) / 2,
            _squashed(jnp.log(usual) + log_tasks[MIDDLE])[..., None],
            _squashed(jnp.log(usual / (options[-1] + 1e-12)))[..., None],
            jnp.log(errors / errors.mean(1, keepdims=True) + 0.02),
            2 * jnp.log(errors.sum(0) / errors.sum(0).mean() + 0.02),
            _squashed(volume),
        )
        out = self._layers("shares", joined(seen, usual.shape), GUESSES + 1)
        shares = (jax.nn.softmax(out[..., :-1]) * options.transpose(1, 2, 0)).sum(-1)
        shares *= jnp.exp(jnp.tanh(out[..., -1]))
        shares /= shares.sum()

        # A load is guessed as it was, or as Poisson counts of that share would make it.
        share = jax.lax.stop_gradient(shares.sum(0))
        weight = averages.shares.sum(1)  # [decays, J]
        poisson = jnp.logaddexp(
            jnp.log(share + 1e-12)[None] + log_tasks[:, None], jnp.minimum(log_tasks[SLOW], 0)
        )
        first, second = (per_task(averages.log_load[:, i], weight) for i in (0, 1))
        variance, slots = second - first**2, averages.slots + 1e-12
        past_share = per_task(weight, averages.slots[:, None])
        levels = jnp.concatenate([jnp.where(weight > 0, first, poisson), poisson]).T
        seen = (
            _squashed(2 * (levels - levels.mean(1, keepdims=True))),
            _squashed(levels.mean(1, keepdims=True)),
            jnp.sqrt(jnp.maximum(variance, 0) + 1e-4).T.clip(max=3),
            jnp.log(past_share / (share[None] + 1e-12) + 0.02).T.clip(max=4) / 2,
            # The same over all services, for those with no past of their own.
            _squashed(((first - poisson) * weight).sum(1) / slots),
            jnp.sqrt(jnp.maximum((variance * weight).sum(1), 0) / slots + 1e-4).clip(max=3),
            _squashed(volume),
        )
        out = self._layers("loads", joined(seen, share.shape), levels.shape[1] + 2)
        log_load = (jax.nn.softmax(out[:, :-2]) * levels).sum(1) + jnp.tanh(out[:, -2])
        return Forecast(shares, log_load, LEAST_VARIANCE + jax.nn.softplus(out[:, -1] - 1))

    @nn.nowrap
    def _layers(self, name: str, inputs: Array, outputs: int) -> Array:
        for layer in range(2):
            inputs = nn.relu(nn.Dense(UNITS, name=f"{name}_{layer}")(inputs))
        return nn.Dense(outputs, kernel_init=nn.initializers.zeros, name=f"{name}_out")(inputs)


def untrained(key: Array) -> Any:
    return Forecaster().init(key, empty_memory(1, 1))


def surprise(forecast: Forecast, came: Summary) -> Array:
    """The negative log-likelihood of a task of the frame that `came`, less a perfect guess's."""
    shares = per_task(came.shares, came.slots)
    of_shares = (shares * (jnp.log(shares + 1e-12) - jnp.log(forecast.shares + 1e-12))).sum()
    (first, second), weight = per_task(came.log_load, came.slots), shares.sum(0)
    squares = second - 2 * forecast.log_load * first + forecast.log_load**2 * weight
    of_loads = squares / forecast.spread + weight * jnp.log(forecast.spread / LEAST_VARIANCE)
    return of_shares + of_loads.sum() / 2


def _squashed(logarithms: Array) -> Array:
    """So that demand far beyond the scales of training looks like their ends."""
    return 2 * jnp.tanh(logarithms / 4)
