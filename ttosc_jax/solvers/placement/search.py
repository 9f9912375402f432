"""A central planner: add, drop and swap services on the exact objective, with restarts.

Marginal gains rank the moves, and the scheduler judges them. Each round tries one deployment, and
a search that has run out of moves restarts from a shaken copy of its best. So every search in a
batch does useful work in every round.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ttosc_jax.model.cost import CostModel
from ttosc_jax.model.network import Network
from ttosc_jax.model.objective import slot_weights
from ttosc_jax.model.system import System, flows_of
from ttosc_jax.solvers.axes import map_in_chunks, total
from ttosc_jax.solvers.placement.gains import Gains, marginal_gains
from ttosc_jax.solvers.placement.moves import local_moves, trade
from ttosc_jax.solvers.placement.storage import Storage
from ttosc_jax.solvers.routing.scheduler import route_with_costs
from ttosc_jax.support.errors import check_count

# Routing entries held at once.
BATCH_ELEMENTS = 2**21
# The gains are estimates, so moves that seem to lose up to this share of the delay are tried too.
DOUBT = 2e-3
# Failures in a row after which a search restarts.
PATIENCE = 3
# A restart empties each server, and removes each service from all servers, about this often.
SHAKEN_SERVERS, SHAKEN_SERVICES = 1.0, 2.0
# An emptied server starts again with about this many random services.
SEEDS = 2.0
# Newcomers that stand in for each other each seem to gain nothing, and their wait would be free.
# So a wait costs at least this share of a server's part of the delay.
LEAST_GAIN = 0.05


class _Point(NamedTuple):
    deployment: Array  # [M, J]
    delay_s: Array
    gains: Gains
    load: Array  # [K, M, J] tasks run at each server


class _Search(NamedTuple):
    current: _Point
    best: Array  # [M, J]
    best_s: Array
    tried: Array  # [2, M, J] marks of the local moves and trades that failed from the current point
    failures: Array
    stride: Array  # how many servers move at once


def plan_deployment(
    network: Network,
    demand: Any,
    *,
    restarts: int = 8,
    rounds: int = 300,
    seed: int = 0,
    model: CostModel | None = None,
) -> Array:
    """[..., K, M, J] -> [..., M, J] bool: a deployment for the least mean of the K slot delays.

    `restarts` independent searches each try `rounds` deployments. The result always fits the
    storage, and is a local optimum as a rule: `lower_bound` says how much may be left.
    """
    system = System.of(network, model)
    demand = network.check_frame(demand)
    check_count("restarts", restarts)
    check_count("rounds", rounds)
    check_count("seed", seed, least=0)
    frames = jnp.asarray(demand, float).reshape(-1, *demand.shape[-3:])
    empty = np.zeros((len(frames), restarts, *demand.shape[-2:]), bool)
    plans = search_frames(system, Storage.of(network), frames, empty, jax.random.key(seed), rounds)
    return plans.reshape(*demand.shape[:-3], *demand.shape[-2:])


@jax.jit
def search_frames(
    system: System,
    storage: Storage,
    frames: Array,
    starts: Array,
    key: Array,
    rounds: Array,
    worth: Array | None = None,
    weights: Array | None = None,
) -> Array:
    """[B, K, M, J] -> [B, M, J]: the best of S searches from feasible `starts` [B, S, M, J].

    With `worth` [B, M, J], a service that is yet to arrive is charged the gain lost by its wait.
    `weights` [B, K, J] are what a task-second counts, by default its part of the mean delay.
    """
    frames = frames.astype(float)
    batch, restarts, cells, services = starts.shape
    each = slot_weights(frames)[..., None] if weights is None else weights
    keys = jax.random.split(key, restarts)

    def one(index: Array) -> tuple[Array, Array]:
        frame, restart = jnp.divmod(index, restarts)
        start, own = starts[frame, restart], None if worth is None else worth[frame]
        return _search(
            system, storage, frames[frame], each[frame], start, keys[restart], rounds, own
        )

    size = BATCH_ELEMENTS // (frames.shape[1] * cells * cells * services)
    plans, delay_s = map_in_chunks(one, size, jnp.arange(batch * restarts))
    winner = delay_s.reshape(batch, restarts).argmin(1)
    return plans.reshape(starts.shape)[jnp.arange(batch), winner]


def _search(
    system: System,
    storage: Storage,
    frame: Array,
    weights: Array,
    start: Array,
    key: Array,
    rounds: Array,
    worth: Array | None,
) -> tuple[Array, Array]:
    def judge(deployment: Array) -> _Point:
        result, costs = route_with_costs(system, deployment, frame)
        gains = marginal_gains(system, deployment, frame, result.routing, weights)
        load = total(flows_of(result.routing[..., :-1], frame), 2).swapaxes(1, 2)
        delay_s = (costs * weights).sum()
        if worth is not None:
            lost_s = (1 / worth - 1) * jnp.maximum(gains.net, LEAST_GAIN * delay_s / len(start))
            delay_s += (lost_s * deployment).sum()
            gains = gains._replace(direct=gains.direct - lost_s, in_place=gains.in_place - lost_s)
        return _Point(deployment, delay_s, gains, load)

    def advance(round_: Array, state: _Search) -> _Search:
        current, holds = state.current, state.current.deployment
        for_trade, for_shake = jax.random.split(jax.random.fold_in(key, round_))
        local = local_moves(storage, holds, current.gains, state.tried[0], state.stride)
        traded = trade(
            system, storage, frame, weights, holds, current.load, state.tried[1], for_trade
        )
        trades = traded.gain_s > local.gain_s
        move = jax.tree.map(lambda a, b: jnp.where(trades, a, b), traded, local)
        hopeless = move.gain_s <= -DOUBT * current.delay_s
        restart = hopeless | (state.failures >= PATIENCE) | (round_ == 0)
        shaken = jnp.where(round_ == 0, start, _shake(storage, state.best, for_shake))
        new = judge(jnp.where(restart, shaken, holds ^ move.flips))

        accept = restart | (new.delay_s < current.delay_s)
        blame = ~accept & (move.parts == 1)  # only a lone move is known to be at fault
        marks = blame & jnp.stack([move.marks & ~trades, move.marks & trades])
        record = new.delay_s < state.best_s
        stride = jnp.where(accept, jnp.minimum(2 * state.stride, len(start)), move.parts // 2)
        return _Search(
            current=jax.tree.map(lambda a, b: jnp.where(accept, a, b), new, current),
            best=jnp.where(record, new.deployment, state.best),
            best_s=jnp.where(record, new.delay_s, state.best_s),
            tried=~accept & (state.tried | marks),
            failures=jnp.where(accept, 0, state.failures + blame),
            stride=jnp.where(restart, len(start), jnp.maximum(stride, 1)),
        )

    zeros, unknown = jnp.zeros(start.shape), jnp.asarray(jnp.inf, float)
    point = _Point(start, unknown, Gains(zeros, zeros, zeros), jnp.zeros_like(frame))
    untried = jnp.zeros((2, *start.shape), bool)
    state = _Search(point, start, unknown, untried, jnp.int32(0), jnp.int32(1))
    state = lax.fori_loop(0, rounds, advance, state)
    return state.best, state.best_s


def _shake(storage: Storage, deployment: Array, key: Array) -> Array:
    cells, services = deployment.shape
    draws = jax.random.uniform(key, (1 + cells, 1 + services))
    emptied = draws[1:, :1] < SHAKEN_SERVERS / (cells + 1)
    removed = draws[:1, 1:] < SHAKEN_SERVICES / (services + 2)
    # Left empty, a server would take the same large service again, where two small ones gain more.
    seeded = storage.fill((emptied & (draws[1:, 1:] < SEEDS / (services + 2))) * draws[1:, 1:])
    return deployment & ~emptied & ~removed | seeded
