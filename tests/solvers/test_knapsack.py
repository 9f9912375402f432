import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import random_network, subsets

from ttosc_jax import Network, lower_bound, plan_deployment, schedule, solve_knapsack
from ttosc_jax.core.storage import Knapsack, Storage, grids
from ttosc_jax.core.system import System
from ttosc_jax.planning.bounds.aggregated.bound import aggregated_lower_bound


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


def test_a_value_below_the_sums_last_digit_still_counts():
    assert solve_knapsack([1e9, 1e-9], [1, 1], 2).tolist() == [True, True]


def test_a_capacity_between_two_multiples_of_the_sizes_is_not_rounded_up():
    assert solve_knapsack([3, 2, 1], [2, 2, 4], 3).tolist() == [True, False, False]


def test_capacities_may_differ_and_be_traced():
    values, sizes, capacity = np.array([3.0, 4, 6, 1]), np.array([2, 3, 4, 1]), np.arange(11)
    chosen = jax.jit(jax.vmap(lambda c: solve_knapsack(values, sizes, c)))(capacity)
    assert (chosen @ values).tolist() == [best_value(values, sizes, c) for c in capacity]


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_a_plan_that_fits_exactly_is_kept(kind):
    network = random_network(np.random.default_rng(0), 1, 2)
    network = dataclasses.replace(network, service_gb=kind([0.1, 0.2]), storage_gb=kind([0.3]))
    assert Knapsack.of(network).best(np.ones((1, 2))).all()


@given(st.integers(0, 2**32), st.sampled_from([np.float32, np.float64]), st.booleans())
def test_every_solver_agrees_with_fits(seed, kind, thirds):
    rng = np.random.default_rng(seed)
    sizes = kind(rng.integers(1, 9, 6) / rng.choice([3, 7]) if thirds else rng.random(6))
    wanted = rng.random((3, 6)) < 0.5
    # One server is filled exactly, one is just too small, and one dwarfs them.
    storage_gb = kind(wanted @ sizes.astype(float) * [1, 1 - 1e-6, 1e4])
    network = dataclasses.replace(
        random_network(rng, 3, 6), service_gb=sizes, storage_gb=storage_gb
    )
    sets = np.repeat(subsets(6)[:, None], 3, 1)
    fits = network.fits(sets)
    assert network.fits(wanted).tolist() == [True, not wanted[1].any(), True]
    assert (network.fits(jax.numpy.asarray(sets)) == fits).all()
    assert (Storage.of(network).fits(sets) == fits).all()
    outer = grids(network, 128)[1]
    assert (sets @ outer.sizes <= outer.capacity)[fits].all()
    knapsack = Knapsack.of(network)
    # Wider tables change no answer, and compile once.
    wide = (grid and dataclasses.replace(grid, width=4096) for grid in knapsack[1:])
    chosen = np.asarray(Knapsack(knapsack.storage, *wide).best(wanted[None] * 1.0))[0]
    assert network.fits(chosen).all()
    assert (chosen == wanted)[::2].all()


@pytest.mark.parametrize("other", [2 / 3, 0.777123456])
def test_three_thirds_fit_for_the_search_and_the_bounds(other):
    sizes, links = [2 / 3] * 3 + [other], np.zeros((3, 3))
    network = Network(sizes, [40] * 4, [1] * 4, [2, 0, 0], [900] * 3, links, [1] * 3, 10)
    frame = np.array([[[5, 5, 5, 0], [0] * 4, [0] * 4]])
    plan = np.asarray(plan_deployment(network, frame, restarts=1))
    assert plan[0].tolist() == [True, True, True, False]
    delay_s = schedule(network, plan, frame).delay[0]
    assert (
        max(lower_bound(network, frame), aggregated_lower_bound(System(network), frame, 60))
        <= delay_s
    )


@given(st.integers(0, 2**32))
def test_rounded_sizes_err_on_the_safe_side(seed):
    rng = np.random.default_rng(seed)
    network = dataclasses.replace(random_network(rng, 1, 8), service_gb=rng.random(8) / 3)
    sets = subsets(8)
    fits = sets @ network.service_gb <= network.storage_gb
    strict, relaxed = grids(network, 16)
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
