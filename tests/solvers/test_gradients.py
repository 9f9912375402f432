"""`jax.grad` through `schedule`, against finite differences of CVXPY's optimum."""

import dataclasses

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import METHODS
from pins import Power
from reference import by_cvxpy, convex_cost, optimal_delay, queue_cost, random_network, with_latency

import ttosc_jax as tt

RATES = ("cpu_ghz", "link_mbps", "cloud_mbps", "cloud_ghz", "task_mbit", "task_gcycles")
RATES += ("latency_ms", "cloud_latency_ms")
MODELS = {
    "paper": (None, by_cvxpy),
    "queue": (tt.QueueModel(4), queue_cost(4)),
    "cubic": (Power(3), convex_cost(lambda load, speed: cp.multiply(1 / speed, load**3))),
}


def instance(seed):
    """With a missing link, an idle origin, a service without tasks and one without a replica."""
    rng = np.random.default_rng(seed)
    network = with_latency(random_network(rng, 3, 4, slow=True), seed)
    links = network.link_mbps * [[1, 0, 1], [1, 1, 1], [1, 1, 1]]
    held = np.array([[1, 1, 0, 0], [1, 1, 1, 0], [1, 0, 1, 0]], bool)
    demand = rng.uniform(1, 12, (3, 4)) * [[1, 1, 0, 1], [1, 0, 0, 1], [1, 1, 0, 1]]
    return dataclasses.replace(network, link_mbps=links), held, demand


def differences(function, x, entries):
    """Central ones, and one-sided at 0."""
    found = np.zeros(np.shape(x))
    for at in map(tuple, np.argwhere(entries)):
        step = np.zeros(np.shape(x))
        step[at] = 2e-3 * (x[at] or 1)
        low = np.maximum(x - step, 0)
        found[at] = (function(x + step) - function(low)) / (x + step - low)[at]
    return found


def assert_close(ours, theirs, name):
    np.testing.assert_allclose(ours, theirs, 0.02, 2e-3 * abs(theirs).max() + 1e-7, err_msg=name)


@pytest.mark.parametrize(
    ("model", "method"), [*(("paper", x) for x in METHODS), ("queue", "auto"), ("cubic", "auto")]
)
def test_gradients_under_jit_and_vmap_agree_with_cvxpy(model, method):
    (model, solve), cases = MODELS[model], [instance(seed) for seed in range(2)]

    def delay(network, held, demand):
        return tt.schedule(network, held, demand, model=model, method=method).delay

    batch = jax.tree.map(lambda *x: np.stack(x), *cases)
    gradients = jax.jit(jax.vmap(jax.grad(delay, (0, 2))))(*batch)
    for number, (network, held, demand) in enumerate(cases):
        of_network, of_demand = jax.tree.map(lambda x, i=number: np.asarray(x[i]), gradients)

        def least(demand=demand, network=network, held=held, **changes):
            return optimal_delay(dataclasses.replace(network, **changes), held, demand, solve)

        assert_close(of_demand, differences(least, demand, demand >= 0), "demand")
        for name in RATES if model is None else RATES[:2]:
            x = getattr(network, name)
            theirs = differences(lambda x, name=name: least(**{name: x}), x, x > 0)
            assert_close(getattr(of_network, name), theirs, name)
        assert not of_network.storage_gb.any()


def test_one_rate_of_a_concrete_network_has_a_gradient_over_a_whole_frame():
    network, held, demand = instance(0)
    frame = np.stack([demand.round(), 0 * demand]).astype(int)

    def delay(ghz):
        return tt.schedule(dataclasses.replace(network, cpu_ghz=ghz), held, frame).delay.sum()

    def least(ghz):
        return optimal_delay(dataclasses.replace(network, cpu_ghz=ghz), held, frame[0])

    value, gradient = jax.value_and_grad(delay)(jnp.asarray(network.cpu_ghz))
    assert value == pytest.approx(least(network.cpu_ghz), rel=1e-4)
    assert_close(gradient, differences(least, network.cpu_ghz, network.cpu_ghz > 0), "cpu_ghz")
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(delay)(jnp.asarray(network.cpu_ghz))
