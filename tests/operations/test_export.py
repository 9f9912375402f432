import collections
import contextlib
import csv
import itertools
import json
import re
import shutil
import subprocess

import kubernetes_validate
import numpy as np
import pytest
import yaml
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st
from servers import HOST, PORTS, answering, get, proxy, until

from ttosc_jax import export
from ttosc_jax.operations.export.weights import whole_weights
from ttosc_jax.support.labels import host, label

SITES = ["cloud", 'Köln "1"\n  bind *:1', "東京"]
SERVICES = ["maps", "Maps", "a b\n#%[env(HOME)]", "shop.example"]
SHARES = {SITES[0]: 0.613, SITES[1]: 0.271, None: 0.116}


def plan_of(sites, shares):
    """The first service is split as given, the second has one replica, and the others none."""
    routing = [(to, SERVICES[0], share) for to, share in shares.items()] + [
        (sites[1], SERVICES[1], 1)
    ]
    return {
        "format": 1,
        "network": {"cells": sites, "services": SERVICES, "cpu_ghz": [10] * len(sites)},
        "deployment": {site: SERVICES[: (site in shares) + (site == sites[1])] for site in sites},
        "routing": [
            {"site": site, "service": service, "to": to, "share": share}
            for site in sites
            for to, service, share in routing
        ],
    }


def exported(folder, to, rows, plan=None, *flags):
    (folder / "plan.json").write_text(json.dumps(plan or plan_of(SITES, SHARES)))
    with (folder / "at.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([("site", "address"), *rows])
    where = ["--endpoints", folder / "at.csv", "--out", folder / "out"]
    return export.main([*map(str, [folder, "--to", to, *where, *flags])])


@pytest.mark.parametrize(("kind", "flags"), [("haproxy", []), ("envoy", ["--health-path", "/up"])])
def test_a_real_proxy_splits_as_planned_and_falls_back_to_the_cloud(kind, flags, tmp_path):
    ports, listen = {node: next(PORTS) for node in SHARES}, next(PORTS)
    rows = [(node, f"{HOST}:{port}") for node, port in ports.items()]
    assert exported(tmp_path, kind, rows, None, "--listen", f"{HOST}:{listen}", *flags) == 0
    index = json.loads((tmp_path / "out" / "export.json").read_bytes())
    hosts = [index["hosts"][name] for name in SERVICES]
    assert (hosts[0], hosts[3], len(set(hosts))) == ("maps", "shop.example", 4)
    with contextlib.ExitStack() as stack, contextlib.ExitStack() as doomed:
        for node, port in ports.items():
            (doomed if node == SITES[1] else stack).enter_context(answering(port, str(node)))
        stack.enter_context(proxy(kind, tmp_path / "out", index["files"][SITES[2]], listen))
        until(lambda: get(listen, hosts[1]) == SITES[1])
        seen = collections.Counter(get(listen, f"maps:{listen}") for _ in range(2000))
        errors = [seen[str(node)] / 2000 - share for node, share in SHARES.items()]
        print(f"{kind}: largest error of a share {np.abs(errors).max():.4f}")
        assert np.abs(errors).max() <= 0.02
        assert [get(listen, name) for name in hosts[2:]] == ["None"] * 2
        assert get(listen, "other") == "None"
        doomed.close()
        assert {get(listen, hosts[1]) for _ in range(20)} == {"None"}
        assert {get(listen, "maps") for _ in range(50)} == {SITES[0], "None"}
        if kind == "haproxy":  # the other replica takes all of its share, and the cloud none
            seen = collections.Counter(get(listen, "maps") for _ in range(1000))
            assert seen["None"] / 1000 == pytest.approx(SHARES[None], abs=0.04)
            assert seen[SITES[0]] + seen["None"] == 1000


@pytest.fixture(params=["192.0.2.1:80", "cloud.example:443"])
def manifests(request, tmp_path):
    sites = [*SITES, "y", *(f"s{n}" for n in range(15))]
    plan = plan_of(sites, dict(zip([None, *sites], np.arange(20, 0, -1) / 210, strict=True)))
    assert exported(tmp_path, "kubernetes", [("", request.param)], plan) == 0
    texts = (path.read_text() for path in sorted((tmp_path / "out" / "sites").iterdir()))
    return [
        own
        for text in texts
        for own in yaml.load_all(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    ]


def test_manifests_are_valid_and_fit_together(manifests):
    named = {(own["kind"], own["metadata"]["name"]): own for own in manifests}
    assert len(named) == len(manifests)
    for own in {own["kind"] + str(own.get("spec", {}).keys()): own for own in manifests}.values():
        if "gateway" not in own["apiVersion"]:
            kubernetes_validate.validate(own, "1.32", strict=True)
    routes = [own["spec"] for own in manifests if own["kind"] == "HTTPRoute"]
    assert len(routes) == 19 * (len(SERVICES) + 1)
    for route in routes:
        assert ("Gateway", route["parentRefs"][0]["name"]) in named
        for backend in route["rules"][0]["backendRefs"]:
            assert named["Service", backend["name"]]["spec"]["ports"][0]["port"] == backend["port"]
    weights = np.array(
        [x["weight"] for x in named["HTTPRoute", "maps--y"]["spec"]["rules"][0]["backendRefs"]]
    )
    assert weights / weights.sum() == pytest.approx(np.arange(20, 4, -1) / 200, abs=1e-4)
    shared = named["Deployment", f"maps--{label(SITES[1])}"]
    assert shared["metadata"]["annotations"]["ttosc/site"] == SITES[1]
    assert shared["spec"]["template"]["spec"]["containers"][0]["resources"] == {
        "requests": {"cpu": "450m"}
    }


@pytest.mark.filterwarnings("ignore:The tables have no memory_gb")
@pytest.mark.parametrize("shares", [None, (0.4, 0.43)])
def test_a_pod_stays_as_it_is_when_others_come_or_its_share_moves(shares, tmp_path):
    pods = []
    for number in (0, 1):
        plan, folder = plan_of(SITES, SHARES), tmp_path / str(number)
        plan["deployment"][SITES[0]] += SERVICES[1:2] * number
        plan["network"] |= {
            "paths": [["/m", "/n"], [], [], []],
            "hosts": [["a.example"], [], [], []],
        }
        plan |= {"cpu_share": {SITES[0]: {"maps": shares[number]}}} if shares else {}
        folder.mkdir()
        assert exported(folder, "kubernetes", [("", "192.0.2.1:80")], plan) == 0
        found = [*yaml.safe_load_all((folder / f"out/sites/{label(SITES[0])}.yaml").read_text())]
        pods.append(found[1])
    assert pods[0] == pods[1] and not pods[0]["spec"]["template"]["spec"]["enableServiceLinks"]
    (route,) = (x["spec"] for x in found if x.get("spec", {}).get("hostnames") == ["a.example"])
    assert [x["path"]["value"] for x in route["rules"][0]["matches"]] == ["/m", "/n"]


def test_no_name_can_be_read_as_anything_but_text(tmp_path):
    plan = plan_of(SITES, SHARES)
    plan["network"]["services"] = [*SERVICES, "y", "no", "null"]
    assert exported(tmp_path, "kubernetes", [("", "192.0.2.1:80")], plan, "--health-path", "/") == 0
    text = "".join(path.read_text() for path in (tmp_path / "out" / "sites").iterdir())
    assert '- "y"' in text and '- "no"' in text
    assert not re.search(r"(?m)[-:] (y|no|null)$", text)
    probe = next(x for x in yaml.safe_load_all(text.split("\n---\n")[1]))["spec"]["template"]
    probe = probe["spec"]["containers"][0]["readinessProbe"]
    assert probe["httpGet"]["httpHeaders"] == [{"name": "Host", "value": "maps"}]
    assert probe["timeoutSeconds"] == 5


VALIDATE = """
const kinds = require("@kubernetes-models/gateway-api/gateway.networking.k8s.io/v1");
for (const own of JSON.parse(require("fs").readFileSync(0))) new kinds[own.kind](own).validate();
"""


def test_routes_pass_the_schemas_of_the_gateway_api(manifests):
    def check(objects):
        return subprocess.run(
            ["node", "-e", VALIDATE], input=json.dumps(objects), text=True, capture_output=True
        )

    if not shutil.which("node") or check([]).returncode:
        pytest.skip(
            "It needs the schemas on NODE_PATH: npm install @kubernetes-models/gateway-api@0.5.1"
        )
    objects = [own for own in manifests if "gateway" in own["apiVersion"]]
    assert check(objects).stderr == ""
    objects[-1]["spec"]["rules"][0]["backendRefs"] *= 17
    assert "16" in check(objects).stderr


@pytest.mark.parametrize(
    ("rows", "flags", "message"),
    [
        ([("", "a:1"), (SITES[0], "b:1")], [], "no endpoint for 'maps' at 'Köln"),
        ([(site, "a:1") for site in SITES], [], "'maps' in the cloud"),
        ([("", "a:1 check")], [], "line 2: 'address' is 'a:1 check'"),
        ([("", "a:1"), ("", "a:2")], [], "line 3: 'address' differs"),
        ([("", "127.0.0.1:1")], ["--to", "kubernetes"], "takes no loopback"),
        ([("", "[::1]:1")], ["--to", "kubernetes"], "takes no loopback"),
        ([("", "localhost:1")], ["--to", "kubernetes"], "takes no loopback"),
        ([("", "a:1")], ["--to", "kubernetes", "--balance", "queues"], "has no place for"),
        ([(site, "a:1") for site in ("", *SITES)], ["--balance", "queues"], "lacks the network"),
        ([("", "a:1")], ["--listen", "999.1.1.1:80"], "--listen is"),
        ([("", "a:1")], ["--health-path", "/\n bind *:1"], "--health-path cannot be"),
    ],
)
def test_a_fault_is_named_before_anything_is_written(rows, flags, message, tmp_path, capsys):
    assert exported(tmp_path, "haproxy", rows, None, *flags) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_misspelt_endpoint_is_pointed_out_and_a_header_can_be_named(tmp_path, capsys):
    (tmp_path / "own.csv").write_text("Ort,service,address\n,,a:1\n,mpas,a:2\nnowhere,,a:3\n")
    flags = ["kubernetes", [], None, "--endpoints", tmp_path / "own.csv"]
    assert exported(tmp_path, *flags) == 2
    assert "--columns site=HEADER" in capsys.readouterr().err
    assert exported(tmp_path, *flags, "--columns", "site=Ort") == 0
    said = capsys.readouterr().err
    assert "not used: 'mpas'." in said and "not used: 'nowhere'." in said


def test_the_example_has_an_endpoint_for_every_site(tmp_path):
    example = ROOT / "ttosc_jax" / "example"
    rows = (example / "operator" / "sites.csv").read_text().splitlines()[1:]
    sites = [line.split(",")[0] for line in rows]
    plan = plan_of(sites, dict.fromkeys(sites, 1 / len(sites)))
    assert exported(tmp_path, "envoy", [], plan, "--endpoints", example / "endpoints.csv") == 0


@given(st.lists(st.floats(1e-3, 1), min_size=2, max_size=3))
def test_no_weights_have_less_error(shares):
    exact, every = (
        np.divide(shares, sum(shares)),
        np.array([*itertools.product(range(13), repeat=len(shares))][1:]),
    )
    weights = np.array(whole_weights(shares, 12))
    assert 0 <= weights.min() <= weights.max() <= 12
    least = abs(every / every.sum(1, keepdims=True) - exact).max(1).min()
    assert abs(weights / weights.sum() - exact).max() <= least + 1e-8


@given(st.text(min_size=1))
def test_labels_are_plain_and_never_collide(name):
    names = {name, name.upper(), f"{name} ", label(name), host(name), f"{name}-" * 30}
    assert len({label(x) for x in names}) == len({host(x) for x in names}) == len(names)
    for own in map(label, names):
        assert (
            len(own) <= 30 and own.isascii() and own.replace("-", "").isalnum() and "--" not in own
        )
