import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import random_network, subsets

from ttosc_jax import solve_knapsack
from ttosc_jax.solvers.storage import storage_grid


def best_value(values, sizes, capacity):
    sets = subsets(len(sizes))
    return (values @ sets[sets @ sizes <= capacity].T).max(-1)


@given(st.integers(0, 2**32), st.sampled_from([0, 1, 7, 12]))
def test_equals_brute_force(seed, capacity):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(0, 9, 8)
    values = rng.normal(size=(3, 5, 8))
    values[0] = values[0].round()  # ties and zeros
    values[1, 0] = -abs(values[1, 0])
    chosen = np.asarray(solve_knapsack(values, sizes, capacity))
    assert (chosen @ sizes <= capacity).all()
    assert not chosen[values <= 0].any()
    expected = best_value(values, sizes, capacity)
    np.testing.assert_allclose((chosen * values).sum(-1), expected, atol=1e-5)


def test_capacities_may_differ_and_be_traced():
    values, sizes, capacity = np.array([3.0, 4, 6, 1]), np.array([2, 3, 4, 1]), np.arange(11)
    chosen = jax.jit(jax.vmap(lambda c: solve_knapsack(values, sizes, c)))(capacity)
    assert (chosen @ values).tolist() == [best_value(values, sizes, c) for c in capacity]


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_plan_that_fits_exactly_is_kept(kind):
    network = random_network(np.random.default_rng(0), 1, 2)
    network = dataclasses.replace(network, service_gb=kind([0.1, 0.2]), storage_gb=kind([0.3]))
    assert storage_grid(network).best(np.ones((1, 2))).all()


@given(st.integers(0, 2**32))
def test_rounded_sizes_err_on_the_safe_side(seed):
    rng = np.random.default_rng(seed)
    network = dataclasses.replace(random_network(rng, 1, 8), service_gb=rng.random(8) / 3)
    sets = subsets(8)
    fits = sets @ network.service_gb <= network.storage_gb
    strict, relaxed = (storage_grid(network, 16, relax=relax) for relax in (False, True))
    assert fits[sets @ np.array(strict.sizes) <= strict.width].all()
    assert (sets @ np.array(relaxed.sizes) <= relaxed.width)[fits].all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([np.nan], [1], 1), "values"),
        (([1], [0.5], 1), "whole number"),
        (([1], [1], -1), "capacity"),
        (([1, 2], [1], 1), r"sizes \[J\]"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        solve_knapsack(*arguments)
