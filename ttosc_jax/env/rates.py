"""Link and cloud rates that vary from frame to frame, as the paper's R^t allows."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from ttosc_jax.model.network import Network


def draw_factors(spread: Array, key: Array, cells: int) -> Array:
    """[M, M + 1] log-normal with mean 1, from each cell to each node, the cloud last."""
    return jnp.exp(spread * jax.random.normal(key, (cells, cells + 1), jnp.float32) - spread**2 / 2)


def with_rates(network: Network, factors: Array | None) -> Network:
    if factors is None:
        return network
    links, cloud = network.link_mbps * factors[:, :-1], network.cloud_mbps * factors[:, -1]
    return dataclasses.replace(network, link_mbps=links, cloud_mbps=cloud)
