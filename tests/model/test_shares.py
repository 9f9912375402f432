"""Allocated CPUs and links, against the joint optimum."""

import cvxpy as cp
import numpy as np
import pytest
from reference import all_plans, coefficients, random_network

import ttosc_jax as tt
from ttosc_jax.core.objective import task_weights
from ttosc_jax.core.shares import Split
from ttosc_jax.core.system import System
from ttosc_jax.planning.allocation import best_shares
from ttosc_jax.planning.bounds.aggregated.bound import aggregated_lower_bound
from ttosc_jax.planning.bounds.frames import frame_bounds


def joint_optimum(network, deployment, frame):
    (cells, services), cost = deployment.shape, 0
    share = cp.Variable(deployment.shape, nonneg=True)
    rules = [share.sum(axis=1) <= 1]
    for slot in frame:
        for j in range(services):
            transfer, _, cloud = coefficients(network, deployment, j)
            flows = cp.Variable((cells, cells), nonneg=True)
            rules += [
                flows.sum(axis=1) <= slot[:, j],
                cp.multiply(flows, ~deployment[None, :, j]) == 0,
            ]
            own = cloud @ slot[:, j] + cp.multiply(transfer - cloud[:, None], flows).sum()
            for n in np.flatnonzero(deployment[:, j]):
                each_s = network.task_gcycles[j] / network.cpu_ghz[n]
                own += each_s * cp.quad_over_lin(flows[:, n].sum(), share[n, j])
            cost += own / slot.sum() / len(frame)
    return cp.Problem(cp.Minimize(cost), rules).solve(solver="CLARABEL")


def case(seed, cells, slots):
    rng = np.random.default_rng(seed)
    network = random_network(rng, cells, 4, slow=seed % 2, uneven=seed % 4 < 3)
    frame = rng.poisson(rng.exponential([2, 10, 60][seed % 3], (cells, 4)), (slots, cells, 4))
    return network, rng.random((cells, 4)) < 0.7, frame


def delay_s(network, deployment, frame):
    """Of our shares and routing, by the reference's arithmetic."""
    share = np.asarray(tt.allocate_cpu(network, deployment, frame), float)
    assert (share.sum(1) <= 1).all() and not share[~deployment].any()
    result = tt.schedule(network, deployment, frame, cpu_share=share)
    flows, cost = np.asarray(result.routing) * frame.swapaxes(1, 2)[..., None], 0
    for j, own in enumerate(flows.swapaxes(0, 1)):
        transfer, _, cloud = coefficients(network, deployment, j)
        speed = np.maximum(share[:, j], 1e-30) * network.cpu_ghz / network.task_gcycles[j]
        cost += (own * np.c_[transfer, cloud]).sum((1, 2)) + own[..., :-1].sum(1) ** 2 @ (1 / speed)
    np.testing.assert_allclose(result.delay, cost / frame.sum((1, 2)), rtol=1e-5)
    return np.mean(cost / frame.sum((1, 2)))


def test_the_best_split_is_the_joint_optimum():
    excess = [delay_s(*own) / joint_optimum(*own) - 1 for own in (case(n, 2, 3) for n in range(12))]
    print(f"allocate_cpu over CVXPY: {min(excess):.1e} to {max(excess):.1e}")
    assert np.abs(excess).max() < 5e-3


@pytest.mark.parametrize("seed", [0, 1, pytest.param(2, marks=pytest.mark.slow)])
def test_the_plan_and_the_bounds_bracket_the_optimum_under_the_best_split(seed):
    network, _, frame = case(seed, 2, 1)
    optimum = min(joint_optimum(network, plan, frame) for plan in all_plans(network))
    plan = np.asarray(tt.plan_deployment(network, frame, cpu_split="best"))
    assert joint_optimum(network, plan, frame) <= 1.02 * optimum
    assert 0.7 * optimum <= tt.lower_bound(network, frame, cpu_split="best") <= optimum * (1 + 1e-6)
    system = System(network, split=Split(cpu=True))
    assert 0 < aggregated_lower_bound(system, frame, 60) <= optimum


def test_under_queues_the_bound_holds_for_any_shares_and_comes_close():
    queue, grid = tt.QueueModel(2.5), np.linspace(0, 1, 11)
    for seed in range(3):
        network, _, frame = case(seed, 2, 1)
        plans = all_plans(network)
        # Each server gives its first service every tenth of its CPU, and the others equal parts.
        first = plans & (plans.cumsum(-1) == 1)
        rest = (plans & ~first) / (plans & ~first).sum(-1, keepdims=True).clip(1)
        given = np.stack(np.meshgrid(grid, grid), -1).reshape(-1, 1, 2, 1)
        shares = given * first + (1 - given) * rest
        least = tt.schedule(network, plans, frame[0], model=queue, cpu_share=shares).delay.min()
        bound = tt.lower_bound(network, frame, model=queue, cpu_split="best")
        assert 0.7 * least <= bound <= least


def test_allocated_links_go_to_the_service_that_uses_them():
    # All tasks are one cell's, for one of the two services of the other cell's server.
    network = tt.Network([1, 1], [8, 8], [1, 1], [0, 2], [1e4, 1e4], np.full((2, 2), 8), [1, 1], 1)
    held, frame = np.array([[[0, 0], [1, 1]]], bool), np.float32([[[[3, 0], [0, 0]]]])
    system = System(network, split=Split(link=True))
    shares = best_shares(system, held, frame, task_weights(frame), 12)
    assert shares.link[0, 1] == pytest.approx([1, 0], abs=2e-3)
    assert shares.cpu[0, 1].tolist() == [0.5, 0.5]
    assert 0.9 < frame_bounds(system, frame, 100) <= 1.001


@pytest.mark.parametrize(("share", "message"), [(0.3, "sum of cpu_share"), (-0.1, "from 0 to 1")])
def test_bad_shares_are_refused(share, message):
    network, deployment, frame = case(0, 2, 1)
    with pytest.raises(ValueError, match=message):
        tt.schedule(network, deployment, frame, cpu_share=share * np.ones((2, 4)))
