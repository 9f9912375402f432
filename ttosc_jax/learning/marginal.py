"""The paper's agents, with output j trained toward the marginal gain of service j.

The team reward is one number for M x J choices. A marginal gain is a number for each: the delay
saved with the service on the server against without, all else as played.
"""

from typing import Any

from jax import Array

from ttosc_jax.config import Learner
from ttosc_jax.dynamics.downloads import Downloads
from ttosc_jax.dynamics.env import DynamicEnv
from ttosc_jax.dynamics.rates import with_rates
from ttosc_jax.env import Env
from ttosc_jax.learning.replay import Batch
from ttosc_jax.solvers.gains import marginal_gains
from ttosc_jax.solvers.scheduler import route

# A deployment changes no later demand, and `look_ahead` accounts for its downloads.
BOOTSTRAPS = False


def exploration(learner: Learner, progress: float) -> tuple[float, float]:
    """Epsilon and temperature. Random deployments would teach the gains among random neighbours.

    Under logistic noise a service is deployed more often the more it gains. Cooling slowly lets the
    agents divide the services among themselves, as in simulated annealing.
    """
    return 0, learner.temperature * (1 - progress)


def look_ahead(values: Array, downloads: Downloads, stored: Array) -> Array:
    return values * downloads.worth(stored)


def feedback(env: Env, deployment: Array, step: Any) -> Array:
    """[M, J]."""
    if not isinstance(env, DynamicEnv):
        return marginal_gains(env.network, deployment, step.observation, step.schedule.routing).net
    # The gains once all images are there, among the servers that are up as the frame ends.
    up, network = step.conditions.up[-1][:, None], with_rates(env.network, step.conditions.factors)
    settled = route(network, deployment & up, step.observation, env.tolerance, env.max_iterations)
    return marginal_gains(network, deployment & up, step.observation, settled.routing).net * up


def feedback_shape(cells: int, services: int) -> tuple[int, int]:
    return cells, services


def typical_feedback(env: Env, cloud_s: float) -> float:
    # A server earns its share of the saving with a handful of services.
    return cloud_s / (4 * env.network.num_cells)


def prediction(values: Array, batch: Batch) -> Array:
    return values
