"""A user's model, against references that know only its formula."""

import dataclasses
import json

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import ROOT, delays
from cost_models import CUBIC, Formula
from reference import (
    brute_force_delay,
    convex_cost,
    frame_delay,
    optimal_delay,
    random_network,
    regimes,
)

import ttosc_jax as tt
from ttosc_jax import (
    CostModel,
    Network,
    PaperModel,
    evaluate,
    lower_bound,
    plan_deployment,
    schedule,
)
from ttosc_jax.model.checked import system_of
from ttosc_jax.planning.bounds.aggregated.bound import aggregated_lower_bound
from ttosc_jax.planning.placement.gains import marginal_gains


@dataclasses.dataclass
class Power(CostModel):
    power: float

    def busy_s(self, load, speed):
        return load**self.power / speed


def cubic(load, speed):
    return cp.multiply(1 / speed, cp.power(load, 3))


# Each in jax.numpy and in CVXPY: steep, kinked, and with a hard capacity.
AWKWARD = {
    "queue": (
        lambda x, s: jnp.where(x < 2 * s, x / (s - x / 2), jnp.inf),
        lambda x, s: 2 * cp.inv_pos(1 - cp.multiply(x, 0.5 / s)) - 2,
    ),
    "kink": (
        lambda x, s: x / s + 3 * jnp.maximum(x - s, 0),
        lambda x, s: cp.multiply(x, 1 / s) + 3 * cp.pos(x - s),
    ),
    "wall": (
        lambda x, s: jnp.where(x <= s, x * jnp.sqrt(x) / s, jnp.inf),
        lambda x, s: cp.multiply(cp.power(x, 1.5), 1 / s) + 20 * cp.pos(x - s),
    ),
}


def check_routing(model, formula, cells):
    for network, deployment, demand in regimes(cells):
        result = jax.device_get(schedule(network, deployment, demand, model=model))
        optimum = optimal_delay(network, deployment, demand, convex_cost(formula))
        assert result.converged
        assert result.delay == pytest.approx(optimum, rel=1.1e-3)
        assert result.delay - optimum * (1 + 1e-5) <= result.gap
        np.testing.assert_allclose(result.routing.sum(-1), 1, atol=1e-5)
        assert not (result.routing[..., :-1] * ~deployment.T[:, None]).any()


def test_the_docs_model_is_the_one_that_routes():
    network = Network([1], [0], [1], [1], [300], [[0]], [1], 1)
    # One more task costs 3 x^2 / 300 s at the edge and 1 s in the cloud, so 10 of 40 stay.
    found = schedule(network, [[True]], [[40]], model=CUBIC, tolerance=1e-5)
    assert found.routing.ravel().tolist() == pytest.approx([0.25, 0.75], abs=0.01)
    assert found.delay == pytest.approx((10**3 / 300 + 30) / 40, rel=1e-4)


@pytest.mark.parametrize("cells", [3, 13])
def test_a_cubic_cost_routes_as_cvxpy_does(cells):
    check_routing(CUBIC, cubic, cells)


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_costs_route_as_cvxpy_does(name):
    check_routing(Formula(AWKWARD[name][0]), AWKWARD[name][1], 3)


@pytest.mark.slow
def test_a_cubic_cost_is_planned_and_bounded_near_brute_force():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        network = random_network(rng, 2, 4, slow=seed % 2)
        frame = rng.poisson(rng.exponential([2, 10, 60][seed % 3], (2, 4)), (1, 2, 4))
        solve = convex_cost(cubic)
        optimum = brute_force_delay(network, frame, solve)
        plan = np.asarray(plan_deployment(network, frame, model=CUBIC))
        assert frame_delay(network, plan, frame, solve) <= 1.02 * optimum
        assert 0.6 * optimum <= lower_bound(network, frame, model=CUBIC) <= optimum * (1 + 1e-6)
        assert (
            0.5 * optimum <= aggregated_lower_bound(system_of(network, CUBIC), frame, 60) <= optimum
        )


def test_the_papers_closed_forms_equal_the_generic_path():
    paper, plain = PaperModel(), Formula(lambda load, speed: load**2 / speed)
    x, speed, most, slope = np.random.default_rng(0).lognormal(0, 3, (4, 300)).astype(np.float32)
    for name, *arguments in (
        ("busy_s", x, speed),
        ("marginal_s", x, speed),
        ("load_at", x, speed, most),
        ("load_at", x - 1, speed, most, slope),
        ("surplus_s", x, speed, np.inf),
    ):
        both = (getattr(model, name)(*arguments) for model in (paper, plain))
        np.testing.assert_allclose(*both, rtol=1e-5, atol=1e-30, err_msg=name)
    assert (paper.surplus_s(x, speed, most) >= plain.surplus_s(x, speed, most) * (1 - 1e-5)).all()
    np.testing.assert_allclose(paper.fixed_curvature(speed) * x, plain.marginal_s(x, speed), 1e-5)

    network, deployment, demand = next(regimes(3))
    ours, theirs = (schedule(network, deployment, demand, model=m) for m in (paper, plain))
    assert ours.delay == pytest.approx(float(theirs.delay), rel=1e-3)
    played = (deployment, demand[None], ours.routing[None])
    gains = (jax.jit(marginal_gains)(system_of(network, m), *played) for m in (paper, plain))
    np.testing.assert_allclose(*gains, rtol=1e-3, atol=1e-5)


def test_a_new_formula_drops_the_closed_forms_of_its_parent():
    class Steeper(PaperModel):
        def busy_s(self, load, speed):
            return load**3 / speed

    assert Steeper().marginal_s(2.0, 4.0) == pytest.approx(3)
    assert Steeper().fixed_curvature(4.0) is None


def test_a_changed_model_is_compiled_anew_and_an_equal_one_is_not():
    network, model = next(regimes(3))[0], Power(3)
    first = system_of(network, model).checked
    model.power = 2.5
    assert first == system_of(network, Power(3)).checked != system_of(network, model).checked
    assert first.model.power == 3
    edited = (system_of(network, Formula(lambda x, s, k=k: k * x / s)).checked for k in (1, 2))
    assert len(set(edited)) == 2
    # Alike at any speed up to 120, and with no attribute that tells them apart.
    capped = (Formula(lambda x, s, k=k: x * x / jnp.minimum(s, k)) for k in (120, 400, 400))
    assert len({system_of(network, model).checked for model in capped}) == 2


def test_an_overloaded_replica_counts_as_the_cloud():
    network, full = next(regimes(3))[0], np.ones((3, 4), bool)
    system = system_of(network, Formula(AWKWARD["queue"][0]))
    delay_s = system.origin_delay_s(full, 1e4 * full, np.tile(np.eye(3, 4), (4, 1, 1)))
    np.testing.assert_allclose(delay_s, system.cloud_s, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (lambda x, s: jnp.sqrt(x) / s, "is not convex"),
        (lambda x, s: jnp.minimum(x * x, 4e4) / s, "is not convex.*at a load of (19|20)"),
        (lambda x, s: x / s + (x > 7), "is not convex"),
        (lambda x, s: x * jnp.log(x) / s, "gives NaN.*load of 0"),
        (lambda x, s: x / (s - x), "is not convex and rising.*jnp.inf"),
        (lambda x, s: jnp.log((1 + jnp.exp(x)) / 2) / s, "overflows or cancels in 32 bits"),
        (lambda x, s: 1 + x / s, "is not 0 at no load"),
        (lambda x, s: np.exp(x / s) - 1, "must work on whole arrays in jax.numpy"),
        (lambda x, s: x if x > s else 0, "must work on whole arrays"),
    ],
)
def test_a_bad_model_is_refused_by_name(formula, message, tiny, tmp_path):
    network, deployment, demand = next(regimes(3))
    for call in (
        lambda model: schedule(network, deployment, demand, model=model),
        lambda model: jax.jit(lambda n: lower_bound(network, n, model=model))(demand[None]),
        lambda model: tt.make_policy("cloud", network, model=model),
        lambda model: tt.run_training(tiny, tmp_path / "run", model=model),
    ):
        with pytest.raises(ValueError, match=f"Formula.busy_s {message}"):
            call(Formula(formula))
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="an instance of a subclass"):
        schedule(network, deployment, demand, model=Formula)


@pytest.mark.slow
def test_marginal_trains_under_a_users_model_which_the_run_asks_for_again(tiny, tmp_path, capsys):
    config = tiny.replace(algorithm="marginal", episodes=40, anneal_episodes=35, learning_rate=0.02)
    config = config.replace(checkpoint_every=40, baselines=["random"])
    run = tt.run_training(config, tmp_path, model=Power(3), quiet=True)
    found = delays(run.results)
    assert run.results["lower_bound_s"] < found["marginal"] < 0.95 * found["random"]
    frames = tt.make_env(config).episode_demand(jax.random.key(0))
    plans = run.policy().deploy(frames)
    step = tt.make_env(config, model=Power(3)).step
    seen = jax.jit(step)(tt.make_env(config).reset(jax.random.key(0))[0], plans[0])[1]
    expected = frame_delay(run.network, plans[0], np.asarray(frames[0]), convex_cost(cubic))
    assert seen.delay_s == pytest.approx(expected, rel=1e-3)

    stored = json.loads((tmp_path / "model.json").read_text())
    assert (stored["format"], stored["name"], stored["numbers"]) == (1, "Power", {"power": 3})
    assert delays(tt.Run(tmp_path).results) == found
    for opens in (tt.load_policy, tt.resume_training, tt.evaluate_policies, tt.make_plan):
        with pytest.raises(ValueError, match=r"cost model Power.*stores no code"):
            opens(tmp_path)
        with pytest.raises(ValueError, match="differs from it"):
            opens(tmp_path, model=Power(2))
    impostor = type("Power", (Power,), {"busy_s": lambda _, load, speed: 2 * load**3 / speed})
    with pytest.raises(ValueError, match="differs from it in busy_s"):
        tt.load_policy(tmp_path, model=impostor(3))
    assert evaluate.main([str(tmp_path)]) == 2
    assert "model=" in capsys.readouterr().err
    again = tt.resume_training(tmp_path, model=Power(3.0), quiet=True)
    assert delays(again.results) == found
    with pytest.raises(ValueError, match="paper's model, not Power"):
        tt.resume_training(ROOT / "tests/data/release_1/ttosc", model=Power(3))
