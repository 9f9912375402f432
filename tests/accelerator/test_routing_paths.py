"""Routing on an accelerator's paths. On a CPU the kernel is interpreted."""

import dataclasses

import jax
import numpy as np
import pytest
from conftest import METHODS
from jax.extend.core import subjaxprs
from reference import descended_delay, random_network, regimes, with_latency
from routing_checks import (
    MODELS,
    OPTIMA,
    check_certificate,
    check_result,
    scaled_case,
    solved_cases,
)

import ttosc_jax as tt
from ttosc_jax.core.device import chosen_path, on_host
from ttosc_jax.core.paper import PAPER
from ttosc_jax.core.projected_gradient import _jaxopt
from ttosc_jax.core.solver import Solver
from ttosc_jax.model.checked import system_of
from ttosc_jax.routing import choice, kernel
from ttosc_jax.routing.lanes import solve_lanes

pytestmark = pytest.mark.on_gpu
DESCENT = METHODS[0]


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """A CPU would take long over the padding of an accelerator's piece."""
    monkeypatch.setattr("ttosc_jax.routing.batches.ACCELERATOR_PIECE", 2 * kernel.BLOCK)


def routed(path, network, *slots, **options):
    """Falling back in silence would pass every test of the kernel."""
    assert f"takes the {path} path" in choice.describe_path(system_of(network, None))
    return jax.device_get(tt.schedule(network, *slots, method=DESCENT, **options))


def small_slots(count, seed=0):
    rng = np.random.default_rng(seed)
    return random_network(rng, 3, 4), rng.random((count, 3, 4)) < 0.7, rng.poisson(9, (count, 3, 4))


@pytest.mark.parametrize("cells", [1, 3, 8])
def test_agrees_with_the_stored_optima(path, cells):
    for case, optimum in zip(regimes(cells), OPTIMA[str(cells)], strict=True):
        check_result(routed(path, *case), *case, optimum)


@pytest.mark.parametrize(("cells", "method"), [(3, "auto"), (13, DESCENT)])
def test_closed_forms_and_large_networks_agree_with_the_stored_optima(cells, method):
    with chosen_path("xla"):
        # Traced, since only a compiled program takes an accelerator's large chunks.
        solve = jax.jit(lambda *case: tt.schedule(*case, method=method))
        for case, optimum in zip(regimes(cells), OPTIMA[str(cells)], strict=True):
            check_result(jax.device_get(solve(*case)), *case, optimum)


def test_solved_cases(path):
    for *case, optimum in solved_cases():
        check_result(routed(path, *case), *case, optimum)


@pytest.mark.filterwarnings("ignore:.*reached the cap")
@pytest.mark.parametrize(
    ("chosen", "model", "method"),
    [("kernel", "paper", DESCENT), ("xla", "paper", DESCENT), ("xla", "queue", "auto")],
)
def test_a_certificate_holds_over_twelve_orders_of_magnitude(chosen, model, method):
    with chosen_path(chosen):
        certified = [check_certificate(model, method, *scaled_case(seed, 3)) for seed in range(70)]
    assert np.mean(certified) > 0.95 if model == "queue" else all(certified)


def test_latency_and_shares_under_a_map_over_networks(path):
    networks, held, demand = zip(*(small_slots(2, seed) for seed in range(5)), strict=True)
    networks = [with_latency(network, seed) for seed, network in enumerate(networks)]
    equal = held / np.sum(held, -1, keepdims=True).clip(1)
    # A server at half its speed, once by shares and once by a slower CPU.
    slower = [dataclasses.replace(x, cpu_ghz=x.cpu_ghz * [0.5, 1, 1]) for x in networks]
    each = (jax.tree.map(lambda *x: np.stack(x), *networks), *map(np.stack, (held, demand)))
    solve = jax.vmap(lambda *x: tt.schedule(*x[:3], cpu_share=x[3], method=DESCENT))
    traced = jax.jit(solve).trace(*each, shares := equal * [[0.5], [1], [1]])
    assert ("pallas_call" in str(traced.jaxpr)) == (path == "kernel")
    found = traced.lower().compile()(*each, shares)
    expected = [
        [descended_delay(network, *slot, *MODELS["paper"][1:], 60) for slot in zip(*x, strict=True)]
        for network, *x in zip(slower, held, demand, strict=True)
    ]
    assert found.converged.all()
    np.testing.assert_allclose(found.delay, expected, rtol=1e-3)


def test_a_slot_gets_the_same_answer_among_any_others(path):
    network, held, demand = small_slots(3 * kernel.BLOCK + 5)
    whole = routed(path, network, held, demand)
    assert whole.iterations.max() > 4 * whole.iterations.min()
    for slot in (whole.iterations.argmin(), whole.iterations.argmax(), -1):
        alone = routed(path, network, held[slot], demand[slot])
        assert alone.iterations == whole.iterations[slot]
        np.testing.assert_allclose(alone.routing, whole.routing[slot], atol=1e-5)


def test_a_service_without_tasks_goes_to_the_cloud_and_no_task_crosses_a_missing_link(path):
    network, held, demand = small_slots(9)
    unlinked = dataclasses.replace(network, link_mbps=np.zeros((3, 3)), cloud_ghz=0.1)
    found = routed(path, unlinked, held, demand * [0, 1, 1, 1])
    assert found.converged.all()
    assert (found.routing[:, 0, :, -1] == 1).all()
    assert not (found.routing[..., :-1] * (1 - np.eye(3))).any()


def test_the_cap_stops_it_and_the_gap_still_holds(path):
    network, held, demand = small_slots(9)
    with pytest.warns(RuntimeWarning, match="reached the cap"):
        capped = routed(path, network, held, demand, tolerance=1e-5, max_iterations=3)
    assert capped.iterations.max() == 3
    assert (capped.delay - capped.gap <= routed(path, network, held, demand).delay).all()


@pytest.fixture
def untried():
    """For a test that breaks the kernel, which no other test may then find in a cache."""
    solve_lanes.clear_cache(), choice._fault.cache_clear()
    with chosen_path("kernel"):
        yield
    solve_lanes.clear_cache(), choice._fault.cache_clear()


def test_without_jaxopts_step_the_kernel_fails_its_certificate(untried, monkeypatch):
    monkeypatch.setattr(_jaxopt().ProjectedGradient, "update", lambda _, x, state: (x, state))
    solver = Solver(max_iterations=300)
    solve = jax.jit(lambda problems: kernel.solve_in_kernel(PAPER.model, problems, solver, False))
    found, passed = solve(choice._sample(3))
    assert passed.mean() < 0.4  # with one replica or none, the start is often the optimum
    assert (found.iterations[~passed] == 300).all()


def refuses(table, cells, whole):
    raise NotImplementedError("No such instruction.\nAnd many more lines.")


def miscounts(table, cells, whole, right=kernel._answers):
    return right(table, cells, whole).at[:2].multiply(0.99)


@pytest.mark.parametrize(
    ("fault", "said"), [(refuses, "(No such instruction)."), (miscounts, "disagreed with plain")]
)
def test_a_kernel_that_fails_its_trial_gives_way_to_xla(fault, said, untried, monkeypatch):
    monkeypatch.setattr(kernel, "_answers", fault)
    case = next(regimes(1))
    assert said in choice.describe_path(system_of(case[0], None))
    check_result(routed("xla", *case), *case, OPTIMA["1"][0])


def test_what_the_kernel_does_not_serve_is_named(monkeypatch):
    network, large = small_slots(1)[0], next(regimes(13))[0]
    monkeypatch.setenv("TTOSC_PATH", "kernel")
    assert "at most 10 cells" in choice.describe_path(system_of(large, None))
    assert "paper's model" in choice.describe_path(system_of(network, tt.QueueModel()))
    with jax.enable_x64(True):
        assert "32 bits" in choice.describe_path(system_of(network, None))
    monkeypatch.setenv("TTOSC_PATH", "kernal")
    with pytest.raises(ValueError, match=r"TTOSC_PATH.*Did you mean 'kernel'"):
        tt.schedule(*small_slots(1))


def rounded_products(jaxpr):
    """Matrix products that an accelerator may take in fewer bits."""
    products = (x.params["precision"] for x in jaxpr.eqns if x.primitive.name == "dot_general")
    own = sum(str(precision).count("HIGHEST") < 2 for precision in products)
    return own + sum(map(rounded_products, subjaxprs(jaxpr)))


@pytest.mark.parametrize("cells", [3, 13])
def test_reduced_precision_touches_no_certificate_or_bound(path, cells):
    def proved(deployment, demand):
        return tt.schedule(network, deployment, demand), tt.lower_bound(network, demand[None])

    network, *slot = next(regimes(cells))
    with jax.default_matmul_precision("bfloat16"):
        assert rounded_products(jax.make_jaxpr(jax.jit(lambda x: x @ x.T))(slot[1]).jaxpr) == 1
        assert rounded_products(jax.make_jaxpr(proved)(*slot).jaxpr) == 0


def test_the_host_can_route_beside_a_card():
    case = next(regimes(3))
    with on_host():
        check_result(routed("cpu", *case), *case, OPTIMA["3"][0])


def test_where_only_latency_counts_each_task_goes_to_the_nearest_replica(path):
    """As in the public benchmarks, where computing takes no time. Some services are idle."""
    network, held, demand = small_slots(40)
    free = {"task_mbit": [0] * 4, "task_gcycles": [1e-6] * 4, "cpu_ghz": [1e9] * 3}
    network = dataclasses.replace(with_latency(network, 0), **free, cloud_ghz=1e9)
    demand *= np.random.default_rng(0).random((40, 1, 4)) < 0.7
    found = routed(path, network, held, demand)
    way_ms = np.where(held[:, None], (network.latency_ms * (1 - np.eye(3)))[..., None], np.inf)
    nearest_ms = np.minimum(way_ms.min(2), network.cloud_latency_ms[:, None])
    expected_s = (nearest_ms * demand).sum((1, 2)) / demand.sum((1, 2)).clip(1) / 1000
    assert found.converged.all()
    np.testing.assert_allclose(found.delay, expected_s, rtol=1e-3, atol=1e-9)
