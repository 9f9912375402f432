"""The environment behind other libraries' interfaces. The four functions here are public.

A step is a frame. The observation is the last frame's task counts, an action is a score for each
service, and the reward is the paper's. Episodes are truncated and never terminate.
The `options` are a cost `model`, and `render_mode=None`, which `gymnasium.make` hands on.
"""

import importlib
from typing import Any

from ttosc_jax.config.whole import Config
from ttosc_jax.model.cost import CostModel
from ttosc_jax.model.network import Network
from ttosc_jax.support.errors import check_choice, import_extra

__all__ = ["gymnasium_env", "gymnasium_vector_env", "gymnax_env", "pettingzoo_env"]


def pettingzoo_env(
    config: Config | None = None, network: Network | None = None, **options: Any
) -> Any:
    """A `ParallelEnv` with an agent for each server: observations [K, J], actions [J]."""
    return _adapter("pettingzoo", "parallel").ServerAgents(config, network, _model(**options))


def gymnasium_env(
    config: Config | None = None, network: Network | None = None, **options: Any
) -> Any:
    """A `gymnasium.Env` that controls all servers: observations [K, M, J], actions [M, J]."""
    return _adapter("gymnasium", "single").Controller(config, network, _model(**options))


def gymnasium_vector_env(
    num_envs: int,
    config: Config | None = None,
    network: Network | None = None,
    *,
    autoreset_mode: Any = "NextStep",
    **options: Any,
) -> Any:
    """`num_envs` of `gymnasium_env`, stepped as one batch. The other mode is `"SameStep"`."""
    source = (config, network, _model(**options))
    return _adapter("gymnasium", "vector").Controllers(num_envs, autoreset_mode, *source)


def gymnax_env(
    config: Config | None = None, network: Network | None = None, **options: Any
) -> tuple[Any, Any]:
    """The environment and its parameters, as from `gymnax.make`. Shapes are `gymnasium_env`'s."""
    env = _adapter("gymnax", "functional").Functional(config, network, _model(**options))
    return env, env.default_params


def _model(
    model: CostModel | None = None, render_mode: str | None = None, **unknown: Any
) -> CostModel | None:
    for name in unknown:
        check_choice("option", name, ("model", "render_mode"))
    if render_mode is not None:
        # Stable-Baselines3 asks for a mode, and tries again without one after this kind of error.
        raise TypeError(
            f"The environment draws nothing, so render_mode must be None, got {render_mode!r}."
        )
    return model


def _adapter(library: str, module: str) -> Any:
    import_extra(library, library, "This adapter")
    return importlib.import_module(f"{__name__}.{module}")
