"""The environment behind other libraries' interfaces. The four functions here are public.

A step is a frame. The observation is the last frame's task counts, an action is a score for each
service, and the reward is the paper's. Episodes are truncated and never terminate.
"""

import importlib
from typing import Any

from ttosc_jax.config import Config
from ttosc_jax.errors import InputError
from ttosc_jax.model.network import Network

__all__ = ["gymnasium_env", "gymnasium_vector_env", "gymnax_env", "pettingzoo_env"]


def pettingzoo_env(config: Config | None = None, network: Network | None = None) -> Any:
    """A `ParallelEnv` with an agent for each server: observations [K, J], actions [J]."""
    return _adapter("pettingzoo", "parallel").ServerAgents(config, network)


def gymnasium_env(config: Config | None = None, network: Network | None = None) -> Any:
    """A `gymnasium.Env` that controls all servers: observations [K, M, J], actions [M, J]."""
    return _adapter("gymnasium", "single").Controller(config, network)


def gymnasium_vector_env(
    num_envs: int,
    config: Config | None = None,
    network: Network | None = None,
    *,
    autoreset_mode: Any = "NextStep",
) -> Any:
    """`num_envs` of `gymnasium_env`, stepped as one batch. The other mode is `"SameStep"`."""
    return _adapter("gymnasium", "vector").Controllers(num_envs, config, network, autoreset_mode)


def gymnax_env(config: Config | None = None, network: Network | None = None) -> tuple[Any, Any]:
    """The environment and its parameters, as from `gymnax.make`. Shapes are `gymnasium_env`'s."""
    env = _adapter("gymnax", "functional").Functional(config, network)
    return env, env.default_params


def _adapter(library: str, module: str) -> Any:
    try:
        importlib.import_module(library)
    except ModuleNotFoundError:
        raise InputError(
            f"This adapter needs {library}. In the project's folder: pip install '.[{library}]'"
        ) from None
    return importlib.import_module(f"{__name__}.{module}")
