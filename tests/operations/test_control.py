import contextlib
import dataclasses
import json

import numpy as np
import psutil
import pytest
from controlled import SERVICES, SITES, SLOT, Bench
from hypothesis import given
from hypothesis import strategies as st
from reference import random_network
from servers import answering, program, proxy, until

from ttosc_jax.operations.control import loop, memory
from ttosc_jax.operations.control.demand import bridged
from ttosc_jax.operations.control.replicas import limited
from ttosc_jax.runs.folder import locked
from ttosc_jax.studies.benchmarks import live, report


@pytest.mark.parametrize("kind", ["haproxy", "envoy"])
def test_replicas_are_healthy_before_traffic_and_drained_before_removal(tiny, tmp_path, kind):
    bench = Bench(tiny, tmp_path, kind, "popularity")
    with contextlib.ExitStack() as stack:
        for own in (("", "t"), ("", "u"), ("a", "t"), ("b", "t")):
            stack.enter_context(bench.serve(*own))
        (controller := bench.controller()).tick(SLOT)
        file = json.loads((bench.out / "export.json").read_bytes())["files"]["a"]
        stack.enter_context(proxy(kind, bench.out, file, bench.listen))
        until(lambda: bench.answers("t") == {"a"})

        controller.tick(SLOT + 3)  # two changes: one site swaps
        assert bench.deployed() == "tt"
        leaving = "ab"[controller.memory.replicas.wanted[:, 1].argmax()]
        until(lambda: leaving not in bench.answers("t"))
        controller.tick(SLOT + 4)
        assert sorted(bench.deployed()) == ["t", "u"]
        controller.tick(SLOT + 5)
        assert bench.answers("u") == {"cloud"}
        assert any("Waiting for 1 replica" in line for line in bench.said)
        stack.enter_context(bench.serve(leaving, "u"))
        controller.tick(SLOT + 5)
        until(lambda: leaving in bench.answers("u"))
        assert bench.answers("u") <= {leaving, "cloud"}

        before = (bench.out / "plan.json").read_bytes()
        controller.tick(SLOT + 90)
        assert "Keeping the last good plan" in bench.said[-1]
        assert (bench.out / "plan.json").read_bytes() == before


def test_no_replica_is_removed_while_a_proxy_does_not_follow(tiny, tmp_path):
    bench = Bench(tiny, tmp_path, "haproxy", "popularity")
    with bench.serve("a", "t"), bench.serve("b", "t"):
        controller = bench.controller()
        with answering(bench.listen, "a proxy that was started from another folder"):
            for slot in (0, 3, 4, 5):
                controller.tick(SLOT + slot)
            assert bench.deployed() == "tt"
            assert any("so no replica is removed" in line for line in bench.said)
        for _ in range(2):
            controller.tick(SLOT + 5)
        assert sorted(bench.deployed()) == ["t", "u"]


def test_a_controller_says_when_its_routing_is_not_certified(tiny, tmp_path):
    for name, limits in (
        ("usual", {}),
        ("capped", {"routing": "projected_gradient", "max_iterations": 1, "tolerance": 1e-6}),
    ):
        (tmp_path / name).mkdir()
        bench = Bench(tiny.replace(**limits), tmp_path / name, "haproxy", "popularity")
        (tmp_path / name / "sites").write_text("name,storage_gb,cpu_ghz\na,1,20\nb,1,90\n")
        with bench.serve("a", "t"), bench.serve("b", "t"):
            bench.controller().tick(SLOT)
        assert any("not certified" in line for line in bench.said) == bool(limits)


def test_a_controller_resumes_with_the_policys_memory_and_works_alone(tiny, tmp_path):
    kept = []
    for name in ("whole", "broken"):
        (tmp_path / name).mkdir()
        bench = Bench(tiny, tmp_path / name, "kubernetes", "pretrained")
        controller = bench.controller()
        for slot in range(SLOT, SLOT + 7):
            controller = bench.controller() if name == "broken" else controller
            controller.tick(slot)
        kept.append(memory.load(bench.out))
    assert [own.frames for own in kept] == [3, 3]
    np.testing.assert_equal(kept[0].state, kept[1].state)

    with locked(bench.out), pytest.raises(ValueError, match="Another process"):
        loop.control(bench.options, bench.target, bench.out, print)
    with pytest.raises(ValueError, match="never overwritten"):
        loop.control(bench.options, bench.target, tmp_path, print)
    (bench.out / "control.npz").write_bytes(b"cut")
    with pytest.raises(ValueError, match=r"control\.npz is damaged"):
        bench.controller()


def test_a_site_that_falls_silent_keeps_its_demand_and_all_silent_is_stale():
    last = np.full((10, 2, 3), 5.0)
    for silent_slots in range(1, 11):
        frame = np.full_like(last, 5)
        frame[-silent_slots:, 1] = 0
        last, silent = bridged(frame, last)
    assert silent.tolist() == [1]
    assert (last[:, 0] == 5).all() and (last[:, 1] > 3.5).all()
    frame[-1] = 0
    with pytest.raises(ValueError, match="no request"):
        bridged(frame, last)


@given(seed=st.integers(0, 999), most=st.integers(1, 5))
def test_limited_changes_fit_and_arrive(seed, most):
    rng = np.random.default_rng(seed)
    network, frame = random_network(rng, 3, 6), rng.poisson(2, (2, 3, 6))
    present, chosen = (
        x & (np.cumsum(x * network.service_gb, 1) < 0.61) for x in rng.random((2, 3, 6)) < 0.6
    )
    while left := (present != chosen).sum():
        after = limited(network, present, chosen, frame, most)
        assert network.fits(after).all()
        assert 0 < (after != present).sum() == left - (after != chosen).sum() <= most
        present = after


def test_no_request_fails_live_and_no_process_is_left(monkeypatch):
    program("haproxy"), program("prometheus")
    monkeypatch.setattr("ttosc_jax.studies.benchmarks.live.contest.DRILL_S", 1)
    before = set(psutil.Process().children(recursive=True))
    found = live.measure(1, 6, [0.25])
    assert set(psutil.Process().children(recursive=True)) <= before
    (run,) = found["runs"]
    assert run["contenders"]["control"]["failed"] == 0
    for drill in run["drills"].values():
        assert drill["failed"] <= drill.get("in_flight", 0) < drill["requests"]
    assert "least connections" in report.live(found)


def test_a_controller_finds_a_cycle_as_it_runs_and_then_deploys_ahead(tiny, tmp_path, monkeypatch):
    bench = Bench(tiny, tmp_path, "kubernetes", "pretrained")
    # Three frames of t, then three of u.
    rows = (f"{60 * (SLOT + n)},{x},{'tu'[n // 9 % 2]},9\n" for n in range(-36, 90) for x in SITES)
    whole = ["time,site,service,count\n", *rows]
    (tmp_path / "trace").write_text("".join(whole[:1] + whole[19:73]))
    (tmp_path / "links").write_text("from,to,mbps\na,b,0.001\n")
    config = bench.options.config.replace(links=tmp_path / "links")
    bench.options = dataclasses.replace(bench.options, config=config, max_changes=4)
    monkeypatch.setattr(loop.health, "status", lambda *_: 200)
    controller, wanted = bench.controller(), ""
    (tmp_path / "trace").write_text("".join(whole))
    for slot in range(3, 90, 3):
        if slot == 54:  # it goes on after a restart
            controller = bench.controller()
        controller.tick(SLOT + slot)
        wanted += SERVICES[controller.memory.replicas.wanted[0].argmax()]
    due = "".join("tu"[slot // 9 % 2] for slot in range(3, 90, 3))
    assert wanted[2] != due[2]  # a turn and a half are too few
    assert wanted[-18:] == due[-18:]
    assert "Demand repeats every 6 frames, so the plan looks ahead." in bench.said
    assert not any("starts anew" in line for line in bench.said)


def test_a_controller_keeps_the_rules_at_every_step(tiny, tmp_path):
    bench = Bench(tiny, tmp_path, "kubernetes", "pretrained")
    # Today's deployment lacks v. Demand turns to u, for which t has to leave site a.
    rows = ["t,1,,", "u,1,,b", "v,1,1,", *(f"{x},1,," for x in SERVICES[3:])]
    (tmp_path / "services").write_text("\n".join(["name,size_gb,min_replicas,forbidden", *rows]))
    bench.options = dataclasses.replace(bench.options, max_changes=4)
    controller, seen = bench.controller(), []
    for slot in range(0, 15, 3):
        controller.tick(SLOT + slot)
        seen.append("".join(SERVICES[j] for j in controller.memory.replicas.wanted.argmax(1)))
    assert all("v" in own and own[1] != "u" for own in seen)
    assert seen[-1] == "uv"
    bench.options = dataclasses.replace(bench.options, policy="lru")
    with pytest.raises(ValueError, match="cannot keep these rules"):
        bench.controller()
