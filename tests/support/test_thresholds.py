"""Both sides of a threshold give the same. Those in cells are crossed by the solvers' own tests."""

import jax
import numpy as np
import pytest
from conftest import METHODS, delays
from reference import random_network

import ttosc_jax as tt
from ttosc_jax.core.solver import Solver
from ttosc_jax.model.checked import system_of
from ttosc_jax.routing.choice import typed
from ttosc_jax.routing.packing import solve_slots
from ttosc_jax.support import thresholds


def test_demand_is_the_same_by_pairs_and_by_sorting(tiny, monkeypatch):
    def drawn():
        return jax.jit(lambda key: tt.make_env(tiny).episode_demand(key))(jax.random.key(0))

    by_pairs = drawn()
    monkeypatch.setattr("ttosc_jax.core.demand.PAIRWISE_LIMIT", 0)
    np.testing.assert_array_equal(drawn(), by_pairs)


@pytest.mark.parametrize("method", METHODS)
def test_a_large_batch_is_routed_as_its_parts_are(method):
    rng, count = np.random.default_rng(0), thresholds.LARGE_PIECE * thresholds.MOST_PIECE_SLOTS
    network, shape = random_network(rng, 7, 4), (count + 1, 7, 4)
    held, demand = rng.random(shape) < rng.random((count + 1, 1, 4)), rng.poisson(9, shape)
    whole, part = (
        tt.schedule(network, held[own], demand[own], method=method) for own in (..., slice(count))
    )
    assert whole.converged.all()
    np.testing.assert_allclose(whole.delay[:count], part.delay, rtol=1e-3)


def test_limits_on_memory_change_no_result(tiny, monkeypatch):
    expected = tt.evaluate_policies(tiny, quiet=True)
    for name in (
        "evaluation.trial.SCORED_ENTRIES",
        "planning.bounds.frames.CPU_BOUND_ENTRIES",
        "policies.forecasting.FORECAST_ENTRIES",
        "planning.placement.batched_search.SEARCH_ENTRIES",
    ):
        monkeypatch.setattr(f"ttosc_jax.{name}", 1)
    found = tt.evaluate_policies(tiny, quiet=True)
    assert delays(found) == pytest.approx(delays(expected), rel=1e-3)
    assert found["lower_bound_s"] == pytest.approx(expected["lower_bound_s"], rel=1e-4)


@pytest.mark.parametrize(
    ("threshold", "other"),
    [
        ("core.simplex.SUBSET_LIMIT", 0),
        ("routing.packing.WIDTHS", (1, 2)),
        ("routing.packing.CHUNK_ENTRIES", 1),
    ],
)
def test_the_schedulers_layout_changes_no_delay(threshold, other, monkeypatch):
    rng = np.random.default_rng(0)
    system = system_of(random_network(rng, 5, 7), None)._replace(solver=Solver(METHODS[0]))
    held, demand = rng.random((300, 5, 7)) < 0.5, rng.poisson(9.0, (300, 5, 7)).astype(np.float32)

    def costs():  # traced anew, so that the threshold is read
        return jax.jit(lambda *x: solve_slots.__wrapped__(*x))(typed(system), held, demand).cost

    usual = costs()
    monkeypatch.setattr(f"ttosc_jax.{threshold}", other)
    np.testing.assert_allclose(costs(), usual, rtol=1.1e-3)
