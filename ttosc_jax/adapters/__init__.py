"""The environment behind other libraries' interfaces. The four functions here are public.

A step is a frame of `K` slots, with `M` cells and `J` services. The observation is the last frame's
task counts, an action is a score for each service, and the reward is the paper's. Each server
deploys the services with the highest total score that fit. Episodes are truncated and never
terminate.

- Gymnasium: `single` (one episode), `vector` (a batch). PettingZoo: `parallel`.
- gymnax: `functional`. Shared by all: `game` (episodes with scores as actions).
"""

import importlib
from typing import Any

from ttosc_jax.config.whole import Config
from ttosc_jax.core.cost import CostModel
from ttosc_jax.core.errors import check_choice, import_extra
from ttosc_jax.core.network import Network

__all__ = ["gymnasium_env", "gymnasium_vector_env", "gymnax_env", "pettingzoo_env"]


def pettingzoo_env(
    config: Config | None = None, network: Network | None = None, **options: Any
) -> Any:
    """Make a PettingZoo `ParallelEnv` with an agent for each server.

    An agent observes its cell's task counts `[K, J]`, acts with scores `[J]`, and gets the team's
    reward. The arguments are those of `gymnasium_env`.
    """
    return _adapter("pettingzoo", "parallel").ServerAgents(config, network, _model(**options))


def gymnasium_env(
    config: Config | None = None, network: Network | None = None, **options: Any
) -> Any:
    """Make a `gymnasium.Env` in which one agent controls all servers.

    Observations are task counts `[K, M, J]`, and actions are scores `[M, J]`. A `network` replaces
    the one that `config` would draw. The `options` are a cost `model`, and `render_mode=None`,
    which `gymnasium.make` hands on.
    """
    return _adapter("gymnasium", "single").Controller(config, network, _model(**options))


def gymnasium_vector_env(
    num_envs: int,
    config: Config | None = None,
    network: Network | None = None,
    *,
    autoreset_mode: Any = "NextStep",
    **options: Any,
) -> Any:
    """Make a Gymnasium `VectorEnv` that steps `num_envs` copies of `gymnasium_env` as one batch.

    Observations are `[num_envs, K, M, J]`, and actions `[num_envs, M, J]`. `autoreset_mode` is
    `"NextStep"` or `"SameStep"`. The other arguments are those of `gymnasium_env`.
    """
    source = (config, network, _model(**options))
    return _adapter("gymnasium", "vector").Controllers(num_envs, autoreset_mode, *source)


def gymnax_env(
    config: Config | None = None,
    network: Network | None = None,
    *,
    done: bool = False,
    **options: Any,
) -> tuple[Any, Any]:
    """Make a gymnax environment, and return it with its parameters, as `gymnax.make` does.

    It runs under `jit` and `vmap`. Arguments and shapes are those of `gymnasium_env`. With `done`,
    `step` gives one flag in place of `terminated` and `truncated`, as rejax expects.
    """
    module = _adapter("gymnax", "functional")
    env = (module.WithDone if done else module.Functional)(config, network, _model(**options))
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
