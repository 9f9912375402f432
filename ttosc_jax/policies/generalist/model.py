"""The generalist's Q-network. All pairs of cell and service share its weights.

It is recurrent: from frame to frame, each pair keeps the forecaster's averages of its demand, and
whether it was deployed. In each layer, a pair sees what the others mean to deploy.
"""

from collections.abc import Sequence

import flax.linen as nn
import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.core.axes import larger
from ttosc_jax.core.network import Network
from ttosc_jax.policies.forecast.memory import Memory, empty_memory, remember
from ttosc_jax.policies.forecast.model import Forecast, Forecaster
from ttosc_jax.policies.forecast.totals import with_recent_totals
from ttosc_jax.policies.generalist import features
from ttosc_jax.policies.generalist.features import Ways
from ttosc_jax.policies.weights import shipped

UNITS, POOLED, LAYERS = 32, 8, 4


class Scores(nn.Module):
    """[M, J] a value for each service on each server, given what is `held` [M, J] now."""

    @nn.compact
    def __call__(self, ways: Ways, forecast: Forecast, held: Array) -> Array:
        fits = (ways.size <= 1)[..., None]
        seen = [ways.fixed, features.of_demand(ways, forecast), held[..., None]]
        state, scores = nn.Dense(UNITS)(jnp.concatenate(seen, -1)), 0 * held
        for _ in range(LAYERS):
            gains = features.of_deployment(ways, forecast, jax.lax.stop_gradient(held))
            state += nn.Dense(UNITS)(jnp.concatenate([gains, 2 * held[..., None]], -1))
            own = nn.RMSNorm()(state)
            told = nn.relu(nn.Dense(2 * POOLED)(own)) * fits
            weight = held[..., None]
            mixed = nn.Dense(UNITS)(jnp.concatenate([own, _of_neighbours(ways, told * weight)], -1))
            for axis in (0, 1):
                mixed += nn.Dense(UNITS, use_bias=False)(_pooled(told, weight * fits, axis))
            state += nn.Dense(UNITS)(nn.relu(mixed))
            scores += 4 * nn.Dense(1, kernel_init=nn.initializers.zeros)(state)[..., 0]
            held = nn.sigmoid(scores - 2) * fits[..., 0]
        return scores - 2


def _pooled(told: Array, weight: Array, axis: int) -> Array:
    """Over a service's servers, or a server's services. What is not deployed adds to no sum."""
    count, summed = (x.sum(axis, keepdims=True) for x in (weight, weight * told))
    return jnp.concatenate([told.max(axis, keepdims=True), summed / (count + 0.5)], -1)


def _of_neighbours(ways: Ways, told: Array) -> Array:
    near = ways.near**2
    return jnp.log1p(jnp.tensordot(near / larger(near.max(1, keepdims=True), 0.1), told, 1))


def no_memory(shape: Sequence[int], own_cell: bool) -> Memory:
    """With `own_cell`, each server has the memory of a network of one cell."""
    cells, services = shape
    if not own_cell:
        return empty_memory(cells, services)
    return jax.tree.map(lambda x: x[None].repeat(cells, 0), empty_memory(1, services))


def after(memory: Memory, frame: Array, own_cell: bool) -> Memory:
    """Once `frame` [K, M, J] has come."""
    return (
        jax.vmap(remember, (0, 1))(memory, frame[:, :, None])
        if own_cell
        else remember(memory, frame)
    )


def forecast(memory: Memory) -> Forecast:
    found = with_recent_totals(Forecaster().apply(shipped("pretrained"), memory), memory)  # type: ignore[arg-type]
    return found._replace(shares=found.shares + 1e-12)


def scores(weights: dict, network: Network, memory: Memory, held: Array, own_cell: bool) -> Array:
    """[M, J]. With `own_cell`, a server knows the network, but no other's demand or services."""

    def scored(ways: Ways, memory: Memory, held: Array) -> Array:
        return Scores().apply(weights, ways, forecast(memory), held.astype(jnp.float32))  # type: ignore[return-value]

    ways = Ways.of(network)
    if not own_cell:
        return scored(ways, memory, held)
    nothing = jnp.zeros((network.num_cells, 1, 1, 1))
    rows = jax.tree.map(lambda x: x[:, None], ways._replace(link_s=None, toll_s=None, near=None))  # type: ignore[arg-type]
    alone = rows._replace(link_s=nothing, near=nothing[..., 0])
    return jax.vmap(scored)(alone, memory, held[:, None])[:, 0]


def untrained(key: Array) -> dict:
    one = jnp.ones(1)
    ways = Ways.of(Network(one, one, one, one, one, one[None], one, one[0]))
    return dict(Scores().init(key, ways, Forecast(one[None], one, one), one[None]))
