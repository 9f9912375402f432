"""P4-j for other solvers, each given only the origins and replicas that it needs."""

import functools
from typing import Any, NamedTuple

import numpy as np

from ttosc_jax.model.network import Network
from ttosc_jax.model.system import System

# DAQP needs a positive definite Hessian. This is faster than its own proximal iterations.
RIDGE = 1e-4


class Problem(NamedTuple):
    """Minimise `in_cloud_s - sum(saving_s * x) + sum_n load_s[n] * (sum_m x[m, n])^2`."""

    tasks: np.ndarray  # [M]
    saving_s: np.ndarray  # [M, R] against the cloud, before the load
    load_s: np.ndarray  # [R]

    def saved_s(self, flows: np.ndarray) -> float:
        return float((self.saving_s * flows).sum() - self.load_s @ flows.sum(0) ** 2)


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


def daqp_flows(problem: Problem, solution: np.ndarray) -> np.ndarray:
    flows = np.zeros_like(problem.saving_s)
    flows[problem.tasks > 0] = solution.reshape(-1, len(problem.load_s))
    return flows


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
