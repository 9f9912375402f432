"""Solve a chunk of large P4-j problems, in which each origin weighs a few replicas at a time.

Projected gradient runs on those. Between its rounds one pass over the prices of all replicas gives
the dual bound, which so covers the ones left out, and offers each origin better ones.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_max, segment_sum

from ttosc_jax.core.axes import computed_once, larger, smaller, take, total
from ttosc_jax.core.p4j import dual_value, is_within, with_cloud
from ttosc_jax.core.projected_gradient import Iterate, descend
from ttosc_jax.core.speed import rate_of
from ttosc_jax.core.system import MASKED_S, System
from ttosc_jax.routing.candidates import Places, local_replicas, offers, renewed
from ttosc_jax.routing.quadratic_models import Fitter, Parabolas
from ttosc_jax.routing.rows import Chunk, Rows, listed, of_problem
from ttosc_jax.support.programs import Program
from ttosc_jax.support.thresholds import OFTEN_UP_TO_CELLS

# The pass over all replicas grows with the cells, so larger networks make it less often.
ITERATIONS_PER_CHECK = (8, 16)
# The part of a full step that an unused, dear place gets. The others' steps grow by what it leaves.
IDLE_STEP = 0.1


class SolvedChunk(NamedTuple):
    problem: Any  # [H] of each row, or P
    origin: Any  # [H]
    node: Any  # [C + 1, H] a server, and M for the cloud
    flows: Any  # [C + 1, H] tasks
    cost: Any  # [P] task-seconds
    gap: Any  # [P]
    iterations: Any  # [P]
    converged: Any  # [P]


class _State(NamedTuple):
    rows: Rows
    places: Places
    momentum: Array
    fitted: Parabolas | None
    bound: Array  # [P]
    passed: Array  # [P]
    iterations: Array  # [P]
    rounds: Array


@Program
def solve_sparse(system: System, chunk: Chunk, *, height: int) -> SolvedChunk:
    """A problem stands still from the first round that certifies it."""
    model, s_per_mbit, (count, cells) = system.model, system.s_per_mbit, chunk.tasks.shape
    first_rows, replicas = listed(system, chunk, height)
    tolerance, max_iterations = system.solver.tolerance, system.solver.max_iterations
    per_check = ITERATIONS_PER_CHECK[cells > OFTEN_UP_TO_CELLS]
    all_tasks = of_problem(chunk.tasks.sum(1), replicas.problem)
    speed = rate_of(replicas.speed)
    all_speed = of_problem(segment_sum(speed, replicas.problem, count), replicas.problem, 1)
    highest_s = segment_max(first_rows.cloud_s, first_rows.problem, count)
    highest_s = of_problem(highest_s, replicas.problem, 1)
    fitter = Fitter(model, replicas.speed, speed / all_speed, all_tasks, highest_s)
    curvature = model.fixed_curvature(replicas.speed)

    def loads(rows: Rows, places: Places, shares: Array) -> Array:
        flows = computed_once(shares * rows.tasks[None]).ravel()
        return (
            jnp.zeros_like(all_tasks)
            .at[places.replica.ravel()]
            .add(flows, mode="promise_in_bounds", wrap_negative_indices=False)
        )

    def completed(rows: Rows, places: Places) -> tuple[Array, Array, Array]:
        """The flows, the cloud's last; the loads that were asked for; and each problem's cost."""
        shares, to_cloud = with_cloud(places.shares)
        asked = load = loads(rows, places, shares)
        if curvature is None:
            load = smaller(asked, fitter.limit)
            refused = shares * take(jnp.where(asked > load, 1 - load / asked, 0), places.replica)
            shares, to_cloud = shares - refused, to_cloud + total(refused)
        travel_s = rows.tasks * (total(shares * places.transfer_s) + to_cloud * rows.cloud_s)
        cost = segment_sum(travel_s, rows.problem, count)
        cost += segment_sum(model.busy_s(load, replicas.speed), replicas.problem, count)
        return jnp.concatenate([shares, to_cloud[None]]) * rows.tasks[None], asked, cost

    def advance(state: tuple[_State, Any, Any]) -> tuple[_State, Any, Any]:
        rows, places, momentum, fitted, bound, passed, iterations, rounds = state[0]
        flows, load, cost = completed(rows, places)
        parabolas = fitted or Parabolas(curvature)
        price_s = larger(parabolas.price_s(load), 0)
        asked_s = places.transfer_s + take(price_s, places.replica)
        paid_s = rows.cloud_s + total(places.shares * (asked_s - rows.cloud_s[None]))
        offered = offers(system, s_per_mbit, rows, replicas, price_s, paid_s, rounds)

        # Weak duality, as in `certify`.
        origin_s = smaller(offered.least_s, rows.cloud_s)
        surplus_s = model.surplus_s(price_s, replicas.speed, all_tasks)
        dual = segment_sum(rows.tasks * origin_s, rows.problem, count)
        bound = larger(bound, dual_value(dual, segment_sum(surplus_s, replicas.problem, count)))
        # Not before the first round, so that projected gradient has every problem.
        passed |= is_within(tolerance, cost, bound, cells) & (rounds > 0)
        going = ~passed & (iterations < max_iterations)

        def improved(rows: Rows, places: Places) -> tuple[Any, ...]:
            wanting = of_problem(going, rows.problem) & (origin_s < paid_s * (1 - tolerance / 2))
            rows, places = renewed(rows, places, offered, price_s, load, wanting)
            dear = places.transfer_s + take(price_s, places.replica) >= paid_s[None]
            weight = computed_once(jnp.where((places.shares == 0) & dear, IDLE_STEP, 1.0))
            reach = larger(loads(rows, places, (places.transfer_s < MASKED_S) * weight), 1e-30)
            step = weight * take(1 / (parabolas.curvature * reach), places.replica)
            after = descend(
                Iterate(places.shares, places.ahead, momentum),
                per_check,
                places.transfer_s + take(parabolas.price_s(0 * reach), places.replica),
                rows.cloud_s,
                jnp.where(places.transfer_s < MASKED_S, smaller(step, 1e12), 1),
                lambda shares: computed_once(
                    weight * take(loads(rows, places, shares) / reach, places.replica)
                ),
                per_check,
            )
            shares = jnp.where(of_problem(going, rows.problem)[None], after.shares, places.shares)
            moved = fitted and fitter.moved(
                fitted, loads(rows, places, shares), rounds, of_problem(cost, replicas.problem, 1)
            )
            return rows, places._replace(shares=shares, ahead=after.ahead), after.momentum, moved

        rows, places, momentum, fitted = lax.cond(
            going.any(), improved, lambda *same: (*same, momentum, fitted), rows, places
        )
        iterations += going * per_check
        return (
            _State(rows, places, momentum, fitted, bound, passed, iterations, rounds + 1),
            (flows, cost),
            going.any(),
        )

    nothing, first = jnp.zeros(count), fitter.first(fitter.even_load)
    places = local_replicas(system, first_rows, replicas, first.centre)
    fitted = first if curvature is None else None
    start = _State(
        first_rows,
        places,
        nothing[0] + 1,
        fitted,
        nothing,
        nothing > 0,
        nothing.astype(jnp.int32),
        jnp.int32(0),
    )
    unknown = (jnp.zeros((len(places.shares) + 1, len(all_tasks))), nothing)
    last, (flows, cost), _ = lax.while_loop(lambda state: state[2], advance, (start, unknown, True))
    node = take(replicas.server, last.places.replica)
    node = jnp.concatenate([node, jnp.full_like(node[:1], cells)])
    return SolvedChunk(
        *last.rows[:2], node, flows, cost, cost - last.bound, last.iterations, last.passed
    )
