"""Service deployment and task routing for edge networks: TTOSC (arXiv 2508.16293) and beyond.

The names here and in `ttosc_jax.adapters` are the public interface; all else is internal. They load
on first use, so that a command can print and check its flags before JAX has started.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ttosc_jax.config import Config as Config
    from ttosc_jax.config_file import load_config as load_config
    from ttosc_jax.experiments.table import results_table as results_table
    from ttosc_jax.model.network import Network as Network
    from ttosc_jax.planning.plan import make_plan as make_plan
    from ttosc_jax.reproduction.budgets import budget_config as budget_config
    from ttosc_jax.runs.evaluation import evaluate_policies as evaluate_policies
    from ttosc_jax.runs.run import Run as Run
    from ttosc_jax.runs.run import load_policy as load_policy
    from ttosc_jax.runs.training import resume_training as resume_training
    from ttosc_jax.runs.training import run_training as run_training
    from ttosc_jax.runtime import configure_jax as configure_jax
    from ttosc_jax.solvers.bound import lower_bound as lower_bound
    from ttosc_jax.solvers.knapsack import solve_knapsack as solve_knapsack
    from ttosc_jax.solvers.scheduler import schedule as schedule
    from ttosc_jax.solvers.search import plan_deployment as plan_deployment
    from ttosc_jax.sweeps.plots import plot_sweep as plot_sweep
    from ttosc_jax.sweeps.summary import summarise_sweep as summarise_sweep
    from ttosc_jax.sweeps.table import sweep as sweep
    from ttosc_jax.world import make_env as make_env

__version__ = "0.1.0"

_HOMES = {
    "Config": "config",
    "Network": "model.network",
    "Run": "runs.run",
    "budget_config": "reproduction.budgets",
    "configure_jax": "runtime",
    "evaluate_policies": "runs.evaluation",
    "load_config": "config_file",
    "load_policy": "runs.run",
    "lower_bound": "solvers.bound",
    "make_env": "world",
    "make_plan": "planning.plan",
    "plan_deployment": "solvers.search",
    "plot_sweep": "sweeps.plots",
    "results_table": "experiments.table",
    "resume_training": "runs.training",
    "run_training": "runs.training",
    "schedule": "solvers.scheduler",
    "solve_knapsack": "solvers.knapsack",
    "summarise_sweep": "sweeps.summary",
    "sweep": "sweeps.table",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ttosc_jax' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"ttosc_jax.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
