"""Energy and money, against their definitions in docs/costs.md; and all options in whole jobs."""

import json

import jax
import numpy as np
import pytest
from reference import all_plans, by_daqp, coefficients, random_network, with_latency

import ttosc_jax as tt
from ttosc_jax.planning.bounds.aggregated.bound import aggregated_lower_bound
from ttosc_jax.planning.bounds.frames import frame_bounds
from ttosc_jax.planning.placement.limits import Limits
from ttosc_jax.planning.placement.planner import first_plans
from ttosc_jax.routing.batches import route_slots
from ttosc_jax.scenarios.world import costed

WATTS = {"idle_w": 5, "busy_w": 205, "cloud_w": 30}
PRICES = {"cloud_task_price": 1e-3, "moved_gb_price": 0.2, "replica_hour_price": 3}
SLOT_S = 2.5
TARIFF = WATTS | PRICES | {"slot_seconds": SLOT_S}


def routing_cost(network, plan, slot, j, energy, money):
    """The least weighted sum for one service's tasks."""
    transfer, per_task, cloud = coefficients(network, plan, j)
    gcycles, moved = network.task_gcycles[j], money * 0.2 * network.task_mbit[j] / 8000
    cloud = cloud + moved + money * 1e-3 + energy * 30 * gcycles / network.cloud_ghz
    transfer = transfer + moved * (1 - np.eye(len(plan))) + energy * 200 * gcycles / network.cpu_ghz
    there, busy, cost = plan[:, j], slot[:, j] > 0, cloud @ slot[:, j]
    if there.any() and busy.any():
        cost += by_daqp(
            (cloud[:, None] - transfer)[busy][:, there], per_task[there], 1.0 * slot[busy, j]
        )
    return cost


def objective(network, plan, frame, energy, money):
    fixed = SLOT_S * (energy * 5 * len(plan) + money * 3 * plan.sum() / 3600)
    each = (
        (
            fixed
            + sum(routing_cost(network, plan, slot, j, energy, money) for j in range(plan.shape[1]))
        )
        / slot.sum()
        for slot in frame
        if slot.any()
    )
    return np.mean([*each])


@pytest.mark.parametrize("seed", range(6))
def test_a_weighted_objective_is_routed_planned_and_bounded_near_brute_force(seed):
    rng, weights = np.random.default_rng(seed), [(0.05, 0), (0, 900), (0.02, 300)][seed // 2]
    network = with_latency(random_network(rng, 2, 4, slow=seed % 2), seed)
    frame = np.float32(rng.poisson(rng.exponential([2, 10, 60][seed % 3], (2, 4)), (1, 2, 4)))
    config = tt.Config().replace(**TARIFF, energy_weight=weights[0], money_weight=weights[1])
    system, plans = costed(config, network, None)[0], all_plans(network)

    solved = route_slots(system, plans, frame.repeat(len(plans), 0))
    least = [[routing_cost(network, x, frame[0], j, *weights) for j in range(4)] for x in plans]
    np.testing.assert_allclose(solved.cost, least, rtol=1.1e-3)
    assert (solved.cost - solved.gap <= np.multiply(least, 1 + 1e-5)).all()

    optimum = min(objective(network, plan, frame, *weights) for plan in plans)
    plan = first_plans(system, Limits(network), frame[None], jax.random.key(0), 300, 8)[0]
    assert objective(network, plan, frame, *weights) <= 1.02 * optimum
    assert 0.7 * optimum <= frame_bounds(system, frame, 100) <= optimum * (1 + 1e-6)
    assert 0.4 * optimum <= aggregated_lower_bound(system, frame, 60) <= optimum


def test_results_meter_what_a_known_routing_spends(tiny, tmp_path):
    # Without links and with a slow cloud, a's service runs at a, and all else in the cloud.
    (tmp_path / "log.csv").write_text(
        "time,cell,service,count\n"
        + "".join(f"{SLOT_S * n},a,x,4\n{SLOT_S * n},b,y,1\n" for n in range(60))
    )
    same = {"task_mbit": 40, "task_gcycles": 2, "link_mbps": (0, 0), "cloud_latency_ms": 100}
    config = tiny.replace(
        **TARIFF, **same, trace=tmp_path / "log.csv", money_weight=10, delay_model="queue"
    )
    results = tt.evaluate_policies(config, {"own": lambda _: np.diag([True, False])}, quiet=True)
    own = results["policies"]["own"]
    joules = 2 * 5 * SLOT_S + 4 * 200 * 2 / 50 + 30 * 2 / 10
    money = 1e-3 + 0.2 * 40 / 8000 + 3 * SLOT_S / 3600
    delay_s = (4 / (25 - 4 / SLOT_S) + 40 / 5 + 2 / 10 + 0.1) / 5
    expected = {"watts": joules / SLOT_S, "joules_per_task": joules / 5, "delay_s": delay_s}
    expected |= {"cost_per_hour": money * 3600 / SLOT_S, "objective_s": delay_s + 10 * money / 5}
    assert {name: own[name] for name in expected} == pytest.approx(expected, rel=1e-4)
    assert own["queues"]["utilisation"] == pytest.approx(4 / SLOT_S / 25, rel=1e-4)
    assert own["queues"]["late_share"] == pytest.approx(0.2)
    assert all(
        row["objective_s"] >= results["lower_bound_s"] for row in results["policies"].values()
    )


@pytest.mark.slow
def test_a_run_with_every_option_trains_and_opens_again(tiny, tmp_path):
    options = {"delay_model": "queue", "cpu_split": "best", "link_split": "best", "mobility": 0.5}
    options |= {"latency_ms": (5, 90), "money_weight": 50, "pulled_gb_price": 0.01}
    config = tiny.replace(**TARIFF, **options, algorithm="marginal", episodes=2, baselines=[])
    run = tt.run_training(config, tmp_path / "run", quiet=True)
    assert np.isfinite(run.metrics["delay_s"]).all()
    assert np.array_equal(
        tt.Run(run.path).network.latency_ms, tt.make_env(config).network.latency_ms
    )
    rows = run.results["policies"]
    assert run.results["lower_bound_s"] <= rows["planner"]["objective_s"]
    assert rows["planner"]["objective_s"] < rows["popularity"]["objective_s"]

    plan = tt.make_plan(run.path, tmp_path / "plan", quiet=True)
    assert all(0.99 < sum(own.values()) <= 1 for own in plan["cpu_share"].values() if own)
    assert '"cpu_share","link_share"' in (tmp_path / "plan" / "deployment.csv").read_text("utf-8")


@pytest.mark.slow
def test_a_trade_off_has_a_plan_for_each_point(tiny, tmp_path, monkeypatch):
    monkeypatch.setattr("ttosc_jax.operations.trade_off.LADDER", (0.3, 15))
    out, today = tmp_path / "plan", tmp_path / "today.csv"
    today.write_text("site,service\n0,0\n")
    config = tiny.replace(**TARIFF)
    plan = tt.make_plan(config, out, today=today, policy="static", trade_off=True, quiet=True)
    fastest, *_, cheapest = points = plan["trade_off"]["points"]
    assert cheapest["cost_per_hour"] < fastest["cost_per_hour"]
    assert cheapest["delay_s"] > fastest["delay_s"]
    assert plan["trade_off"]["today"]["delay_s"] > fastest["delay_s"]
    for point in points:
        own = json.loads((out / point["folder"] / "plan.json").read_bytes())
        assert own["settings"]["money_weight"] == point["weight"]
    assert "Delay against cost" in (out / "report.html").read_text()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"money_weight": 1}, "nothing to weigh"),
        ({"idle_w": 9, "busy_w": 3}, "at least idle_w"),
        ({"latency_ms": (0, 5e4)}, "latency_ms"),
        ({"trade_off": "energy"}, "no trade-off"),
    ],
)
def test_settings_that_cannot_work_are_refused(tiny, settings, message):
    with pytest.raises(ValueError, match=message):
        tt.make_plan(tiny, quiet=True, **settings)
