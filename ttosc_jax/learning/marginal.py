"""The paper's agents, with output j trained toward the marginal gain of service j.

The team reward is one number for M x J choices. A marginal gain is a number for each: the delay
saved with the service on the server against without, all else as played.
"""

from jax import Array

from ttosc_jax.config import Learner
from ttosc_jax.env import Env, Step
from ttosc_jax.learning.replay import Batch
from ttosc_jax.solvers.gains import marginal_gains

# A deployment does not change later demand, so this frame's gain is all that it earns.
BOOTSTRAPS = False


def exploration(learner: Learner, progress: float) -> tuple[float, float]:
    """Epsilon and temperature. Random deployments would teach the gains among random neighbours.

    Under logistic noise a service is deployed more often the more it gains. Cooling slowly lets the
    agents divide the services among themselves, as in simulated annealing.
    """
    return 0, learner.temperature * (1 - progress)


def feedback(env: Env, deployment: Array, step: Step) -> Array:
    """[M, J]."""
    return marginal_gains(env.network, deployment, step.observation, step.schedule.routing).net


def feedback_shape(cells: int, services: int) -> tuple[int, int]:
    return cells, services


def typical_feedback(env: Env, cloud_s: float) -> float:
    # A server earns its share of the saving with a handful of services.
    return cloud_s / (4 * env.network.num_cells)


def prediction(values: Array, batch: Batch) -> Array:
    return values
