"""A learner's weights: the first ones, and the policy that any make."""

import functools
import pkgutil
from typing import Any

import jax
import jax.numpy as jnp

from ttosc_jax.config.learner import Learner
from ttosc_jax.config.registry import ALGORITHMS
from ttosc_jax.learning.algorithm import Algorithm
from ttosc_jax.learning.loop import ROUTER_STREAM
from ttosc_jax.policies.interface import Context
from ttosc_jax.policies.learned import LearnedPolicy
from ttosc_jax.policies.networks import Agents


def named_algorithm(name: str, learner: Learner, holdings: bool, slots: int) -> Algorithm:
    kind = pkgutil.resolve_name(f"ttosc_jax.learning.{ALGORITHMS[name]}")
    return kind(Agents.of(learner, holdings, slots), learner.router_units)


@functools.partial(jax.jit, static_argnums=(0, 1))
def first_weights(algorithm: Algorithm, shape: tuple[int, int, int], seed: int) -> tuple[Any, Any]:
    """Of the agents and of any router, for frames of `shape`."""
    (slots, cells, services), key = shape, jax.random.key(seed)
    seen = jnp.zeros((cells, slots + algorithm.agents.holdings, 1, services))
    agents = algorithm.agents.init(jax.random.fold_in(key, 0), seen)
    return agents, algorithm.first_router(cells, jax.random.fold_in(key, ROUTER_STREAM))


def learned_policy(
    algorithm: Algorithm, context: Context, params: Any, router: Any
) -> LearnedPolicy:
    """The agents look ahead by the context's pull rate, which may differ from their training's."""
    downloads = context.downloads if algorithm.looks_ahead else None
    return LearnedPolicy(context, algorithm.agents, params, algorithm.router(router), downloads)
