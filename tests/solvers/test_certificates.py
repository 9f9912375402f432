"""A certificate or a bound may be loose, but never wrong, at any scale of the input."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import METHODS
from cost_models import Formula
from reference import all_plans, coefficients, descended_delay
from routing_checks import MODELS, check_certificate, scaled_case

import ttosc_jax as tt
from ttosc_jax.planning.bounds import assumptions


@pytest.mark.filterwarnings("ignore:.*reached the cap")
@pytest.mark.parametrize(
    ("name", "method", "cells"),
    [(name, method, 3) for name in MODELS for method in METHODS]
    + [("paper", "auto", 40), ("cubic", "auto", 13)],
)
def test_a_certificate_holds_over_twelve_orders_of_magnitude(name, method, cells):
    count = 70 if cells == 3 else 14
    certified = [
        check_certificate(name, method, *scaled_case(seed, cells)) for seed in range(count)
    ]
    assert np.mean(certified) > 0.95  # or saying "not certified" would be a way to pass


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cloud_mbps", 10.0 ** np.arange(-10, 3, 2))
def test_a_cloud_that_no_task_uses_does_not_loosen_the_certificate(cloud_mbps, method):
    links, fours = np.full((3, 3), 1000), np.ones(4)
    network = tt.Network(
        fours, 8 * fours, fours, [4] * 3, [100, 300, 900], links, [cloud_mbps] * 3, 10
    )
    held = np.tile([True, False, False, False], (3, 1))
    for tasks in ([[3], [2], [1]], [[30], [5], [1]]):
        assert check_certificate("cubic", method, network, held, held * tasks)


@pytest.mark.filterwarnings("ignore:.*reached the cap")
@pytest.mark.parametrize("name", MODELS)
def test_a_bound_holds_over_twelve_orders_of_magnitude(name):
    (model, *formulas), ratios = MODELS[name], []
    for seed in range(21):
        network, _, demand = scaled_case(seed, 2)
        network = dataclasses.replace(network, service_gb=[0.3] * 4)
        plans = all_plans(network)
        best = plans[np.argmin(tt.schedule(network, plans, demand, model=model).delay)]
        bound_s = float(tt.lower_bound(network, demand[None], model=model))
        ratios.append(bound_s / descended_delay(network, best, demand, *formulas))
    assert max(ratios) <= 1 + 1e-6
    assert np.median(ratios) > 0.8


def test_a_model_that_speed_slows_down_has_no_bound_with_the_best_split():
    model = Formula(lambda load, speed: load**2 / speed + 0.2 * load * speed)
    network = tt.Network([1], [8], [1], [1], [1000], [[0]], [1], 1)
    frame = np.full((1, 1, 1), 5.0)
    with pytest.raises(ValueError, match=r"Formula.*assumes that busy_s never rises with the spe"):
        tt.lower_bound(network, frame, model=model, cpu_split="best")
    # The whole CPU is slower than the cloud, so with the equal split the cloud is best.
    cloud_s = coefficients(network, frame[0] > 0, 0)[2][0]
    assert 0.9 * cloud_s < tt.lower_bound(network, frame, model=model) <= cloud_s


def test_a_job_goes_on_without_a_bound_that_is_refused(tiny, monkeypatch):
    def refuse(system):
        raise assumptions.NoBound("There is no lower bound.")

    monkeypatch.setattr("ttosc_jax.planning.bounds.frames.check_assumptions", refuse)
    with pytest.warns(UserWarning, match="no lower bound"):
        results = tt.evaluate_policies(tiny, baselines=[], quiet=True)
    assert results["lower_bound_s"] is results["policies"]["planner"]["above_bound"] is None
    assert "planner" in tt.results_table(results)


def test_a_model_whose_derivative_is_wrong_is_refused():
    model = Formula(lambda load, speed: jax.lax.stop_gradient(load) * jnp.asarray(load) / speed)
    with pytest.raises(ValueError, match=r"Formula\.busy_s has a wrong derivative"):
        tt.schedule(*scaled_case(0, 3), model=model)
