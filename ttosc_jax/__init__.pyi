from .config.file import load_config as load_config
from .config.whole import Config as Config
from .env.world import make_env as make_env
from .model.cost import CostModel as CostModel
from .model.network import Network as Network
from .model.paper import PaperModel as PaperModel
from .model.queue import QueueModel as QueueModel
from .operations.plan import make_plan as make_plan
from .reports.tables import results_table as results_table
from .runs.evaluation import evaluate_policies as evaluate_policies
from .runs.policies import make_policy as make_policy
from .runs.run import Run as Run
from .runs.run import load_policy as load_policy
from .runs.training import resume_training as resume_training
from .runs.training import run_training as run_training
from .solvers.allocation import allocate_cpu as allocate_cpu
from .solvers.bounds.frames import lower_bound as lower_bound
from .solvers.placement.knapsack import solve_knapsack as solve_knapsack
from .solvers.placement.planner import plan_deployment as plan_deployment
from .solvers.routing.scheduler import schedule as schedule
from .studies.reproduction.budgets import budget_config as budget_config
from .studies.sweeps.plots import plot_sweep as plot_sweep
from .studies.sweeps.summary import summarise_sweep as summarise_sweep
from .studies.sweeps.table import sweep as sweep
from .support.runtime import configure_jax as configure_jax

__version__: str
