"""Gibbs sampling over deployments with optimal routing, after ICE (arXiv 2002.01358).

A random server proposes a new deployment, the scheduler prices it, and it is kept with probability
`1 / (1 + exp((new - old) / temperature))`. Three choices make the baseline stronger than the bare
rule: proposals are neighbours, the temperature falls, and the best deployment seen is returned.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from ttosc_jax.model.objective import frame_delay_s
from ttosc_jax.model.system import System
from ttosc_jax.solvers.placement.storage import Storage
from ttosc_jax.solvers.routing.scheduler import route

# As a share of the delay.
FIRST_TEMPERATURE, LAST_TEMPERATURE = 3e-3, 3e-4


def gibbs_deployment(
    system: System, storage: Storage, frame: Array, start: Array, key: Array, rounds: Array
) -> Array:
    """[M, J] for `frame` [K, M, J], sampling on from the feasible deployment `start`."""
    cells, services = start.shape

    def propose(deployment: Array, draws: Array, order: Array) -> Array:
        """One server adds a service, drops one, or does both. It evicts at random to make room."""
        holds = deployment[(draws[0] * cells).astype(int)]
        newcomer = jnp.arange(services) == jnp.where(holds, -1, order).argmax()
        leaver = jnp.arange(services) == jnp.where(holds, order, -1).argmax()
        adds, drops = draws[1] < 0.8, draws[1] > 0.3
        priority = (holds & ~(leaver & drops)) * (1 + order) + 3 * (newcomer & adds)
        moves = (jnp.arange(cells) == (draws[0] * cells).astype(int))[:, None]
        return jnp.where(moves, storage.fill(moves * priority[None]), deployment)

    def step(i: Array, state: tuple[Array, Array, Array, Array]) -> tuple[Array, ...]:
        current, current_s, best, best_s = state
        draws = jax.random.uniform(jax.random.fold_in(key, i), (3 + services,))
        new = jnp.where(i == 0, start, propose(current, draws, draws[3:]))
        new_s = frame_delay_s(route(system, new, frame).delay, frame)
        share = FIRST_TEMPERATURE * (LAST_TEMPERATURE / FIRST_TEMPERATURE) ** (i / rounds)
        keep = draws[2] < jax.nn.sigmoid((current_s - new_s) / (share * new_s + 1e-12))
        return (
            jnp.where(keep, new, current),
            jnp.where(keep, new_s, current_s),
            jnp.where(new_s < best_s, new, best),
            jnp.minimum(new_s, best_s),
        )

    unknown = jnp.asarray(jnp.inf, float)
    return lax.fori_loop(0, rounds, step, (start, unknown, start, unknown))[2]
