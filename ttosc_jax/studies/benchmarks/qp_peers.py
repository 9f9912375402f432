"""One service's routing (the paper's P4-j) for other solvers, with only the variables it needs."""

import functools
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from ttosc_jax.core.network import Network
from ttosc_jax.core.system import System

# DAQP needs a positive definite Hessian. This is faster than its own proximal iterations.
RIDGE = 1e-4
# The sparse solvers stop about as early as the scheduler does.
TOLERANCE = 1e-3


class Problem(NamedTuple):
    """Minimise `in_cloud_s - sum(saving_s * x) + sum_n load_s[n] * (sum_m x[m, n])^2`."""

    tasks: np.ndarray  # [M]
    saving_s: np.ndarray  # [M, R] against the cloud, before the load
    load_s: np.ndarray  # [R]

    def saved_s(self, flows: np.ndarray) -> float:
        return float((self.saving_s * flows).sum() - self.load_s @ flows.sum(0) ** 2)

    def flows(self, solution: Any) -> np.ndarray:
        """[M, R] from a solver's variables, made feasible."""
        flows, busy = np.zeros_like(self.saving_s), self.tasks > 0
        flows[busy] = np.reshape(solution[: flows[busy].size], flows[busy].shape).clip(0)
        return flows * np.minimum(self.tasks / np.maximum(flows.sum(1), 1e-12), 1)[:, None]


def slot_problems(network: Network, deployment: np.ndarray, demand: np.ndarray) -> list[Problem]:
    """Those of one slot that have tasks and a replica."""
    hosted, far_s = deployment.sum(1), System(network).cloud_s
    s_per_mbit = hosted / np.where(np.eye(len(hosted), dtype=bool), np.inf, network.link_mbps)
    problems = []
    for j in np.flatnonzero(deployment.any(0) & demand.any(0)):
        there = deployment[:, j]
        saving_s = far_s[:, j, None] - network.task_mbit[j] * s_per_mbit[:, there]
        load_s = network.task_gcycles[j] * hosted[there] / network.cpu_ghz[there]
        problems.append(Problem(demand[:, j].astype(float), saving_s, load_s))
    return problems


def daqp_arguments(problem: Problem) -> tuple[np.ndarray, ...]:
    """What `daqp.solve` takes. The cloud is the slack of each origin's row."""
    busy = problem.tasks > 0
    origins, replicas = int(busy.sum()), len(problem.load_s)
    size = origins * replicas
    hessian = np.tile(np.diag(2 * problem.load_s), (origins, origins)) + RIDGE * np.eye(size)
    rows = np.repeat(np.eye(origins), replicas, 1)
    upper = np.concatenate([np.full(size, 1e30), problem.tasks[busy]])
    lower = np.concatenate([np.zeros(size), np.full(origins, -1e30)])
    return hessian, -problem.saving_s[busy].ravel(), rows, upper, lower, np.zeros(len(upper), "i")


def _daqp(problem: Problem) -> Callable[[], Any]:
    import daqp

    arguments = daqp_arguments(problem)
    return lambda: daqp.solve(*arguments)[0]


def _sparse(problem: Problem) -> tuple[Any, ...]:
    """With a variable for each load, the Hessian is diagonal.

    Gives that, the linear cost, the rows that define the loads, those of the origins, and their
    limits.
    """
    busy = problem.tasks > 0
    origins, replicas = int(busy.sum()), len(problem.load_s)
    hessian = sparse.diags(np.r_[np.zeros(origins * replicas), 2 * problem.load_s], format="csc")
    loads = sparse.kron(np.r_[np.ones(origins), -1][None], sparse.eye(replicas), "csc")
    rows = sparse.kron(sparse.eye(origins, origins + 1), np.ones((1, replicas)), "csc")
    cost = np.r_[-problem.saving_s[busy].ravel(), np.zeros(replicas)]
    return hessian, cost, *map(sparse.csc_matrix, (loads, rows)), problem.tasks[busy]


def _clarabel(problem: Problem) -> Callable[[], Any]:
    import clarabel

    (hessian, cost, loads, rows, tasks), settings = _sparse(problem), clarabel.DefaultSettings()
    settings.verbose, settings.tol_gap_rel, settings.tol_feas = False, TOLERANCE, TOLERANCE
    matrix = sparse.vstack([loads, rows, -sparse.eye(len(cost))], "csc")
    limits = np.r_[np.zeros(loads.shape[0]), tasks, 0 * cost]
    cones = [clarabel.ZeroConeT(loads.shape[0]), clarabel.NonnegativeConeT(len(tasks) + len(cost))]
    return lambda: clarabel.DefaultSolver(hessian, cost, matrix, limits, cones, settings).solve().x


def _osqp(problem: Problem) -> Callable[[], Any]:
    import osqp

    hessian, cost, loads, rows, tasks = _sparse(problem)
    matrix = sparse.vstack([loads, rows, sparse.eye(len(cost))], "csc")
    zeros = np.zeros(loads.shape[0])
    limits = np.r_[zeros, 0 * tasks, 0 * cost], np.r_[zeros, tasks, 0 * cost + np.inf]

    def solve() -> Any:
        solver = osqp.OSQP()
        solver.setup(
            hessian, cost, matrix, *limits, verbose=False, eps_abs=TOLERANCE, eps_rel=TOLERANCE
        )
        return solver.solve(raise_error=False).x

    return solve


def _piqp(problem: Problem) -> Callable[[], Any]:
    import piqp

    hessian, cost, loads, rows, tasks = _sparse(problem)
    zeros, lowest = np.zeros(loads.shape[0]), 0 * cost

    def solve() -> Any:
        solver = piqp.SparseSolver()
        for name in ("eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"):
            setattr(solver.settings, name, TOLERANCE)
        solver.setup(hessian, cost, loads, zeros, rows, None, tasks, lowest, None)
        solver.solve()
        return np.array(solver.result.x)

    return solve


# Each builds a problem's matrices, and gives the call that is timed.
SOLVERS = {"DAQP": _daqp, "Clarabel": _clarabel, "OSQP": _osqp, "PIQP": _piqp}


def qpax_batches(
    problems: list[Problem], bits: int, tolerance: float
) -> tuple[Callable[[], Any], Callable[[Any], list[np.ndarray]]]:
    """The call that is timed, and the map from its result to each problem's solution.

    It has a `vmap` for each number of replicas, so that no problem is padded with absent ones.
    """
    members: dict[int, list[int]] = {}
    for number, problem in enumerate(problems):
        members.setdefault(len(problem.load_s), []).append(number)
    with jax.enable_x64(bits == 64):
        batches = ([problems[number] for number in group] for group in members.values())
        given = jax.device_put([Problem(*map(np.stack, zip(*x, strict=True))) for x in batches])

    def call() -> Any:
        with jax.enable_x64(bits == 64), jax.default_matmul_precision("highest"):
            # One at a time: side by side on a CPU, they can wait for each other for ever.
            return [_by_qpax(batch, tolerance).block_until_ready() for batch in given]

    def in_order(solved: Any) -> list[np.ndarray]:
        flows = dict(zip(chain(*members.values()), chain(*jax.device_get(solved)), strict=True))
        return [flows[number][x.tasks > 0].ravel() for number, x in enumerate(problems)]

    return call, in_order


@jax.jit
def _by_qpax(batch: Problem, tolerance: float) -> Any:
    import qpax

    def one(problem: Any) -> Any:
        """In shares of each origin's tasks, which leaves an idle origin an interior too."""
        origins, replicas = problem.saving_s.shape
        tasks, size = problem.tasks.repeat(replicas), origins * replicas
        hessian = jnp.tile(jnp.diag(2 * problem.load_s), (origins, origins)) * jnp.outer(
            tasks, tasks
        )
        rows = jnp.concatenate([jnp.eye(origins).repeat(replicas, 1), -jnp.eye(size)])
        limits = jnp.concatenate([jnp.ones(origins), jnp.zeros(size)])
        equal = (jnp.zeros((0, size)), jnp.zeros(0))
        linear = -problem.saving_s.ravel() * tasks
        given = (hessian + RIDGE * jnp.eye(size), linear, *equal, rows, limits)
        return (qpax.solve_qp(*given, solver_tol=tolerance)[0] * tasks).reshape(origins, replicas)

    return jax.vmap(one)(batch)


def cvxpy_flows(problem: Problem) -> np.ndarray:
    compiled, flows, parameters = _parametrised(*problem.saving_s.shape)
    for parameter, value in zip(parameters, problem, strict=True):
        parameter.value = value
    compiled.solve(solver="CLARABEL")
    return flows.value


@functools.cache
def _parametrised(origins: int, replicas: int) -> tuple[Any, Any, Any]:
    import cvxpy as cp

    flows = cp.Variable((origins, replicas), nonneg=True)
    tasks, saving_s = cp.Parameter(origins), cp.Parameter((origins, replicas))
    load_s = cp.Parameter(replicas, nonneg=True)
    cost = load_s @ cp.square(flows.sum(axis=0)) - cp.multiply(saving_s, flows).sum()
    compiled = cp.Problem(cp.Minimize(cost), [flows.sum(axis=1) <= tasks])
    return compiled, flows, (tasks, saving_s, load_s)
