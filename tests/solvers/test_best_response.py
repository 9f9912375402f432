"""The search reaches the same plans at any size, and in any order of cells and services."""

import dataclasses

import numpy as np
import pytest
from reference import frame_delay, random_network, subsets

import ttosc_jax as tt
from ttosc_jax.planning.placement.best_response.entries import thinned
from ttosc_jax.planning.placement.best_response.subsets import best_subset

# As in the scheduler's tests, so that they share the compiled programs.
CELLS, SERVICES, SLOTS = 40, 4, 3


def picked(network, frame, cells, services):
    by_axis = {
        **dict.fromkeys(("service_gb", "task_mbit", "task_gcycles"), services),
        **dict.fromkeys(("storage_gb", "cpu_ghz", "cloud_mbps"), cells),
        "link_mbps": np.ix_(cells, cells),
    }
    fields = {name: getattr(network, name)[at] for name, at in by_axis.items()}
    return tt.Network(**fields, cloud_ghz=network.cloud_ghz), frame[:, cells][..., services]


def best_delay(network, frame):
    plan = np.asarray(tt.plan_deployment(network, frame, restarts=1, rounds=200))
    assert network.fits(plan).all()
    return frame_delay(network, plan, frame)


def test_a_server_takes_all_of_a_hundred_services_that_fit():
    ones = np.ones(33)
    network = tt.Network(
        [0.001] * 100, [1] * 100, [1e-8] * 100, ones, 20 * ones, np.zeros((33, 33)), ones / 5, 10
    )
    assert np.all(tt.plan_deployment(network, np.ones((1, 33, 100)), rounds=10, restarts=1))


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_idle_cells_unused_services_and_order_change_the_delay_by_under_one_percent(seed):
    rng, group = np.random.default_rng(seed), np.arange(CELLS) // 4
    links = np.where(group[:, None] == group, 1000, 10) * np.outer(group < 8, group < 8)
    network = random_network(rng, CELLS, SERVICES, uneven=False)
    network = dataclasses.replace(network, link_mbps=links)
    rates = rng.exponential([12, 6, 3, 0], (CELLS, SERVICES)) * (group < 8)[:, None]
    frame = rng.poisson(rates, (SLOTS, CELLS, SERVICES))
    bare_s = best_delay(*picked(network, frame, np.arange(32), np.arange(3)))
    shuffled = picked(network, frame, rng.permutation(CELLS), rng.permutation(SERVICES))
    assert best_delay(network, frame) == pytest.approx(bare_s, rel=0.01)
    assert best_delay(*shuffled) == pytest.approx(bare_s, rel=0.01)


def test_subsets_fit_both_resources_and_come_close_to_the_best():
    sets, shares = subsets(15), []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        values, uses, count = rng.normal(3, 2, 15), rng.integers(0, 9, (2, 15)), rng.integers(1, 12)
        room = rng.integers(8, 40, 2)
        chosen = best_subset(values, uses * 1.0, room * 1.0, count)
        assert len({*chosen}) == len(chosen) <= count
        assert (uses[:, chosen].sum(1) <= room).all()
        fitting = sets[(sets @ uses.T <= room).all(1) & (sets.sum(1) <= count)]
        shares.append(values[chosen].sum() / (fitting @ values).max())
    assert np.mean(shares) > 0.998


def test_thinning_keeps_whole_tasks_and_the_totals():
    frame = np.random.default_rng(0).exponential([0.01, 0.1, 3], (4, 200, 3))
    thin = thinned(frame, 1000)
    assert 800 < np.count_nonzero(thin) <= 1010
    np.testing.assert_array_equal(thin[frame >= 1], frame[frame >= 1])
    assert abs(thin - frame).max() > 0.1
    assert abs((thin - frame).sum(0)).max() <= 1
    assert abs((thin - frame).sum((0, 1))).max() <= 0.5
