"""A controller whose replicas die and whose tables change, with a real HAProxy under load."""

import contextlib
import dataclasses
import json
import time

import numpy as np
import pytest
from controlled import SLOT, Bench
from reference import random_network
from servers import answering, get, proxy, under_load, until

from ttosc_jax.operations.control import memory
from ttosc_jax.operations.control.replicas import Replicas

pytestmark = pytest.mark.filterwarnings("ignore:endpoints has rows")


class Orchestrator(contextlib.AbstractContextManager):
    """Runs what the controller's folder lists. A replica that is stopped fails its requests."""

    def __init__(self, bench):
        self.bench, self.running, self.killed = bench, {}, set()

    def follow(self):
        plan = json.loads((self.bench.out / "plan.json").read_bytes())
        listed = {(site, x) for site, held in plan["deployment"].items() for x in held}
        self.run({("", "t"), ("", "u"), *listed} & set(self.bench.ports) - self.killed)

    def run(self, wanted):
        for pair in set(self.running) - wanted:
            self.running.pop(pair).close()
        for pair in wanted - set(self.running):

            def reply(_, pair=pair):
                time.sleep(0.03)
                return 200 if pair in self.running else 500, pair[0] or "cloud"

            self.running[pair] = stack = contextlib.ExitStack()
            stack.enter_context(answering(self.bench.ports[pair], reply))

    def __exit__(self, *_):
        self.run(set())


@contextlib.contextmanager
def serving_t_at_a(tiny, folder, kind="haproxy"):
    """Site b has nothing, and a has the only replica. It is the first slot of a frame."""
    bench = Bench(tiny, folder, kind, "pretrained")
    (folder / "today").write_text("site,service\na,t\n")
    (folder / "services").write_text(
        "name,size_gb,max_replicas\nt,1,1\n" + "".join(f"{x},1,0\n" for x in "uvwxyz")
    )
    rows = (f"{60 * (SLOT + n)},a,t,9\n" for n in range(-3, 30))
    (folder / "trace").write_text("time,site,service,count\n" + "".join(rows))
    bench.options = dataclasses.replace(bench.options, drain_seconds=0.3, max_changes=4)
    bench.target = dataclasses.replace(bench.target, balance="queues")
    with Orchestrator(bench) as orchestrator:
        orchestrator.run({("a", "t")})
        (controller := bench.controller()).tick(SLOT)
        orchestrator.follow()
        file = json.loads((bench.out / "export.json").read_bytes())["files"]["a"]
        with proxy(kind, bench.out, file, bench.listen):
            until(lambda: get(bench.listen, "t") == "a")

            def watch_until(ready, slot=SLOT):
                def step():
                    bench.current.watch(slot)
                    orchestrator.follow()
                    return ready()

                until(step, 30)

            yield bench, controller, orchestrator, watch_until


@pytest.mark.parametrize("kind", ["haproxy", "envoy"])
def test_a_dead_replica_is_replaced_within_the_slot(tiny, tmp_path, kind, monkeypatch):
    with serving_t_at_a(tiny, tmp_path, kind) as (bench, controller, orchestrator, watch_until):
        with under_load(bench.listen, "t") as answers:
            until(lambda: len(answers) > 20)
            orchestrator.killed.add(("a", "t"))
            orchestrator.follow()
            killed = time.monotonic()
            with monkeypatch.context() as patch:  # so that only the proxy can tell
                patch.setattr("ttosc_jax.operations.control.health.status", lambda *_: 200)
                watch_until(lambda: controller.memory.replicas.dead.any())
            watch_until(lambda: answers[-1][1] == "b")
        assert {x for sent, x in answers if sent > killed} - {"cloud"} == {"b"}
        assert controller.memory.frames == 1
        assert "No answer from 1 replica(s): 't' at 'a'" in bench.said

        controller.tick(SLOT + 3)  # the policy would put it back
        assert controller.memory.replicas.wanted[:, 0].tolist() == [False, True]
        assert bench.controller().memory.replicas.dead[0, 0]


@pytest.mark.parametrize("how", ["no storage", "no row", "restart"])
def test_a_site_is_drained_and_no_request_fails(tiny, tmp_path, how):
    with serving_t_at_a(tiny, tmp_path) as (bench, controller, orchestrator, watch_until):
        with under_load(bench.listen, "t") as answers:
            rows = "b,1\n" if how == "no row" else "a,0\nb,1\n"
            (tmp_path / "sites").write_text(f"name,storage_gb\n{rows}")
            controller.tick(SLOT + 1)
            assert controller.memory.replicas.serving[0, 0]  # until the next frame
            controller = bench.controller() if how == "restart" else controller
            controller.tick(slot := SLOT + (1 if how == "restart" else 3))
            watch_until(
                lambda: answers[-1][1] == "b" and ("a", "t") not in orchestrator.running, slot
            )
        assert {"a", "b"} <= {x for _, x in answers} <= {"a", "b", "cloud"}
        controller.tick(SLOT + 4)
        assert memory.load(bench.out).cells == (("b",) if how == "no row" else ("a", "b"))


def test_a_broken_table_leaves_the_last_good_one_and_a_new_service_joins(tiny, tmp_path):
    with serving_t_at_a(tiny, tmp_path) as (bench, controller, _, _):
        good = (tmp_path / "services").read_text()
        (tmp_path / "services").write_text(good + "new,lots,\n")
        with (tmp_path / "trace").open("a") as log:
            log.writelines(f"{60 * (SLOT + n)},a,new,5\n" for n in range(30))
        for controller in (controller, bench.controller()):  # noqa: B020
            bench.said.clear()
            controller.tick(SLOT + 3)
            assert any("last good tables" in x and "line 9" in x for x in bench.said)
            assert "Requests for 'new' are not planned for, and go to the cloud." in bench.said
            assert controller.memory.replicas.serving[0, 0]
        with answering(bench.target.address(None, "").port, "any"):
            assert get(bench.listen, "new") == "any"

        (tmp_path / "services").write_text(good + "new,1,\n")
        controller.tick(SLOT + 6)
        assert controller.memory.services[-1] == "new" and controller.memory.demand[..., -1].any()
        assert controller.memory.history[:-1, ..., 0].any()
        assert any("has a new file. Reload it" in line for line in bench.said)
        assert get(bench.listen, "t") in ("a", "b")


def test_a_dead_replica_that_had_to_make_room_is_not_tried_again_soon():
    network, held = random_network(np.random.default_rng(0), 1, 2), np.array([[True, False]])
    network = dataclasses.replace(network, service_gb=[1, 1], storage_gb=[1])
    now = Replicas.of(held)._replace(serving=held).checked(held & False, held[:, 0], 0, 10, 0)
    now = now._replace(wanted=~held).advanced(network, *[held & False] * 3)
    assert now.running.tolist() == [[False, True]]
    later = [now.checked(~held, held[:, 0], slot, 10, 0) for slot in (149, 150)]
    assert [x.dead[0, 0] for x in later] == [True, False]


def test_nothing_is_placed_on_a_site_where_nothing_answers_until_it_is_back(tiny, tmp_path):
    bench = Bench(tiny, tmp_path, "kubernetes", "popularity")
    with bench.serve("a", "t"), bench.serve("a", "u"):
        with bench.serve("b", "t"):
            (controller := bench.controller()).tick(SLOT)
        for slot in range(1, 8):
            controller.tick(SLOT + slot)
            assert not controller.memory.replicas.wanted[1].any()
        assert "Nothing is placed on ['b'] for now." in bench.said
        assert controller.memory.replicas.running[1, 0]
        with bench.serve("b", "t"):
            controller.watch(SLOT + 7)
            assert controller.memory.replicas.serving[1, 0]


def test_a_site_that_is_silent_from_the_start_or_out_of_service_gets_nothing_new(tiny, tmp_path):
    bench = Bench(tiny, tmp_path, "kubernetes", "popularity")
    with bench.serve("a", "t"), bench.serve("a", "u"):
        controller = bench.controller()
        for slot in range(0, 30, 3):
            controller.tick(SLOT + slot)
            assert not controller.memory.replicas.wanted[1, 1:].any()
        assert controller.memory.replicas.wanted[0, 1]

        (tmp_path / "outages").write_text(
            f"site,start,end\na,{60 * (SLOT + 29)},{60 * (SLOT + 99)}"
        )
        config = bench.options.config.replace(outages=tmp_path / "outages")
        bench.options = dataclasses.replace(bench.options, config=config)
        (controller := bench.controller()).tick(SLOT + 28)
        assert not controller.memory.replicas.wanted.any()


@pytest.mark.parametrize(
    ("target", "capacity", "most"), [("", None, 1), ("55", None, 0.05), ("", 2, 2 / 500)]
)
def test_control_keeps_a_target_and_the_clouds_capacity(tiny, tmp_path, target, capacity, most):
    bench = Bench(tiny, tmp_path, "haproxy", "pretrained")
    (tmp_path / "sites").write_text(
        "name,cores,storage_gb,cloud_latency_ms,cloud_mbps\na,4,1,80,999\nb,4,1,80,999"
    )
    (tmp_path / "services").write_text(f"name,size_gb,cpu_ms,task_kb,p95_ms\nt,1,14,1,{target}")
    rows = (f"{60 * (SLOT + n)},{x},t,{60 * 250}\n" for n in range(-3, 3) for x in "ab")
    (tmp_path / "trace").write_text("time,site,service,count\n" + "".join(rows))
    bench.options = dataclasses.replace(bench.options, cloud_capacity=capacity)
    with bench.serve("a", "t"), bench.serve("b", "t"):
        bench.controller().tick(SLOT)
    routing = json.loads((bench.out / "plan.json").read_bytes())["routing"]
    to_cloud = sum(x["share"] for x in routing if x["to"] is None) / 2
    assert to_cloud <= most and (most < 1 or to_cloud > 0.05)


def test_control_leaves_a_service_the_two_replicas_that_it_began_with(tiny, tmp_path):
    bench = Bench(tiny, tmp_path, "kubernetes", "pretrained")
    bench.options = dataclasses.replace(bench.options, keep_replicas=2)
    with bench.serve("a", "t"), bench.serve("b", "t"):
        for slot in (0, 3, 6, 9):
            bench.controller().tick(SLOT + slot)
    assert bench.deployed() == "tt"
