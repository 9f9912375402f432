"""The routing that goes with a plan, as rows with names."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ttosc_jax.env.world import World
from ttosc_jax.evaluation.trial import Trial
from ttosc_jax.model.system import System
from ttosc_jax.policies.interface import Policy

# Smaller shares are the solver's dust, and go to the origin's other destinations.
LEAST_SHARE = 1e-3


def next_routes(
    world: World, trial: Trial, policy: Policy, deployment: Any, frames: np.ndarray
) -> list[dict[str, Any]]:
    """How the last frame's tasks would go under `deployment`. `frames` repeats that frame."""
    frame, held = frames[0], np.repeat(deployment[None], len(frames), 0)
    routing = next(trial.routed(held, frames, router=policy.router))[1].schedule.routing[0]
    tasks = frame.mean(0, dtype=float).T  # [J, M]
    flows = np.einsum("kjmn,kmj->jmn", routing, frame).astype(float) / len(frame)
    shares = np.where(flows >= LEAST_SHARE * flows.max(-1, keepdims=True), flows, 0)
    # An origin that had no task still needs a rule.
    service, origin = np.nonzero(tasks == 0)
    shares[
        service, origin, np.asarray(_cheapest(world.env.system, deployment, flows))[service, origin]
    ] = 1
    shares /= shares.sum(-1, keepdims=True)
    nodes = (*world.cells, None)
    return [
        {
            "site": world.cells[m],
            "service": world.services[j],
            "to": nodes[n],
            "share": round(shares[j, m, n].item(), 6),
            "tasks_per_slot": round((shares[j, m, n] * tasks[j, m]).item(), 6),
        }
        for m, j, n in np.argwhere(shares.swapaxes(0, 1))
    ]


@jax.jit
def _cheapest(system: System, deployment: Any, flows: Any) -> jax.Array:
    """[J, M] the node at which one more task adds the least delay."""
    (travel_s, speed), load = system.shared(deployment), flows[..., :-1].sum(1)
    added_s = (load + 1) * system.task_s(load + 1, speed) - load * system.task_s(load, speed)
    edge_s = jnp.where(deployment.T[:, None], travel_s + added_s[:, None], jnp.inf)
    return jnp.concatenate([edge_s, system.cloud_s.T[..., None]], -1).argmin(-1)
