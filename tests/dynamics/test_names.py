"""A log on a user's own network."""

import dataclasses
import warnings

import jax
import numpy as np
import pytest
from reference import random_network

import ttosc_jax as tt

NAMES = {"cells": ["quiet", "busy"], "services": ["rare", "common", "usual"]}
TASKS = np.array([[1, 5, 2], [10, 50, 20]])


@pytest.fixture
def config(tiny, saved):
    rows = (
        f"{60 * (30_000_000 + slot)},{NAMES['cells'][m]},{NAMES['services'][j]},{tasks}\n"
        for slot in range(60)
        for (m, j), tasks in np.ndenumerate(TASKS)
    )
    return tiny.replace(trace=saved("time,cell,service,count\n" + "".join(rows), "log.csv"))


@pytest.fixture
def network():
    return random_network(np.random.default_rng(0), 2, 3)


def first_slot(env):
    return env.episode_demand(jax.random.key(0))[0, 0]


def test_a_log_is_matched_by_name(config, network):
    with warnings.catch_warnings(action="error"):
        env = tt.make_env(config, dataclasses.replace(network, **NAMES))
    np.testing.assert_array_equal(first_slot(env), TASKS)
    assert env.network.cells == jax.tree.map(lambda x: x, env.network).cells == ("quiet", "busy")


def test_without_names_the_order_is_stated(config, network):
    with pytest.warns(UserWarning, match="busiest first: 'busy', 'quiet'"):
        env = tt.make_env(config, dataclasses.replace(network, services=NAMES["services"]))
    np.testing.assert_array_equal(first_slot(env), TASKS[::-1])
    with pytest.warns(UserWarning, match="no request for these cells: 'bussy'"):
        tt.make_env(config, dataclasses.replace(network, **NAMES | {"cells": ["quiet", "bussy"]}))


def test_results_carry_the_names(tiny, network):
    named = dataclasses.replace(network, **NAMES)
    results = tt.evaluate_policies(tiny, network=named, compare=False, quiet=True)
    assert {kind: results[kind] for kind in NAMES} == NAMES


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("ab", "must list 2 names"),
        (["a"], "lists 1 names"),
        (["a", "a"], "'a' 2 times"),
        (["a", None], r"cells\[1\] is None"),
    ],
)
def test_bad_names_are_refused(network, cells, message):
    with pytest.raises(ValueError, match=message):
        dataclasses.replace(network, cells=cells)


def test_a_runs_agents_refuse_a_network_in_another_order(tiny, tmp_path):
    network = dataclasses.replace(tt.make_env(tiny).network, cells=NAMES["cells"])
    config = tiny.replace(episodes=1, compare=False)
    run = tt.run_training(config, tmp_path, network=network, quiet=True)
    assert run.cells == network.cells
    tt.make_policy(run, network)
    with pytest.raises(ValueError, match=r"know the cells \['quiet', 'busy'\] in this order"):
        tt.make_policy(run, dataclasses.replace(network, cells=network.cells[::-1]))
