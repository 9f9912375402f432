"""The manifests on a real control plane and a real gateway. No kubelet runs, so no container does.

TTOSC_GATEWAY_CRDS names the definitions of the Gateway API, as YAML or gzipped YAML.
"""

import contextlib
import gzip
import json
import os
import subprocess
from pathlib import Path

import pytest
from servers import HOST, PORTS, answering, get, program, running, until

from ttosc_jax import export

pytestmark = pytest.mark.slow
SITES, SERVICES = {"north": (32, 16), "no": (4, 4)}, {"maps": 2, "y": 1.5, "Café": 0.5}
FIRST = {"north": ["maps", "y", "Café"], "no": ["maps", "y"]}
SECOND = {"north": ["maps"], "no": ["maps"]}
SMALL, TIGHT = {"north": ["Café"], "no": []}, {"north": ["maps"], "no": ["y", "Café"]}
GROUP = "gateway.networking.k8s.io"
# We write none of these, but Traefik waits until it can list them. Missing ones get a blank.
WATCHED = {
    "GRPCRoute": "grpcroutes",
    "TLSRoute": "tlsroutes",
    "BackendTLSPolicy": "backendtlspolicies",
}


class Cluster:
    def __init__(self, folder):
        self.folder, self.config, self.namespace = folder, folder / "kubeconfig", "default"

    def kubectl(self, *arguments, given=None, cwd=None):
        command = [program("kubectl"), "--kubeconfig", self.config, "--cache-dir", self.folder]
        command.append(f"--namespace={self.namespace}")
        done = subprocess.run([*command, *arguments], input=given, cwd=cwd, capture_output=True)
        if done.returncode:
            raise OSError(done.stderr.decode())
        return done.stdout

    def create(self, version, kind, name, labels=None, **rest):
        metadata = {"name": name, "labels": labels or {}}
        document = {"apiVersion": version, "kind": kind, "metadata": metadata, **rest}
        self.kubectl("create", "-f", "-", given=json.dumps(document).encode())

    def items(self, *what):
        return json.loads(self.kubectl("get", *what, "-o", "json"))["items"]

    def apply(self, deployment, cloud, out, before=None, *flags):
        """After each step, and while it waits, every route has to have a ready backend."""
        network = {"cells": [*SITES], "services": [*SERVICES], "cpu_ghz": [96, 12]}
        network |= dict(zip(("cores", "memory_gb"), zip(*SITES.values(), strict=True), strict=True))
        network["service_memory_gb"] = [*SERVICES.values()]
        plan = {"format": 1, "network": network, "deployment": deployment}
        hosts = {x: site for site, held in deployment.items() for x in held} if before else {}
        plan["routing"] = [
            {"site": m, "service": x, "to": to, "share": 1}
            for x, to in hosts.items()
            for m in SITES
        ]
        plan["changes"] = [
            {"site": site, "service": x, "action": "remove"}
            for site, held in (before or {}).items()
            for x in {*held} - {*deployment[site]}
        ]
        out.mkdir()
        (out / "plan.json").write_text(json.dumps(plan))
        (out / "at.csv").write_text(f"site,address\n,{cloud}\n")
        flags = [
            *flags,
            "--endpoints",
            out / "at.csv",
            "--listen",
            f"{HOST}:{self.listen}",
            "--out",
            out / "x",
        ]
        flags += ["--gateway-class", "edge-{site}", "--health-path", "/up"]
        assert export.main([str(out), "--to", "kubernetes", *map(str, flags)]) == 0
        index = json.loads((out / "x" / "export.json").read_text())
        self.namespace, env = index["namespace"], {"KUBECONFIG": str(self.config), "HOME": str(out)}
        for name, *arguments in (x for x in index["steps"] if x[0] != "sleep"):
            with subprocess.Popen([program(name), *arguments], cwd=out / "x", env=env) as step:
                until(
                    lambda step=step: (
                        self.check_routes(),
                        self.settled(deployment),
                        step.poll() is not None,
                    )[-1],
                    90,
                )
            assert step.returncode == 0
            self.check_routes()

    def check_routes(self):
        found = self.items("httproutes,services,pods")
        named = {(x["kind"], x["metadata"]["name"]): x for x in found}
        ready = [
            x["metadata"]["labels"].items()
            for x in found
            if x["kind"] == "Pod" and "deletionTimestamp" not in x["metadata"]
            if any(c["type"] == "Ready" for c in x["status"].get("conditions", ()))
        ]
        for route in (x for x in found if x["kind"] == "HTTPRoute"):
            for backend in route["spec"]["rules"][0]["backendRefs"]:
                selector = named["Service", backend["name"]]["spec"].get("selector")
                assert not selector or any(selector.items() <= labels for labels in ready)

    def settled(self, deployment):
        """The part of the kubelets: a placed pod gets ready, and a deleted one goes."""
        pods = self.items("pods")
        for pod in pods:
            name, conditions = pod["metadata"]["name"], pod["status"].get("conditions", [])
            if "deletionTimestamp" in pod["metadata"]:
                self.kubectl("delete", "pod", name, "--force", "--ignore-not-found")
            elif "nodeName" in pod["spec"] and all(x["type"] != "Ready" for x in conditions):
                status = {"phase": "Running", "conditions": [{"type": "Ready", "status": "True"}]}
                self.kubectl(
                    "patch",
                    "pod",
                    name,
                    "--subresource=status",
                    "-p",
                    json.dumps({"status": status}),
                )
        counts = ("replicas", "updatedReplicas", "readyReplicas")
        done = [
            x["status"].get("observedGeneration") == x["metadata"]["generation"]
            and all(x["status"].get(count) == 1 for count in counts)
            for x in self.items("deployments")
        ]
        nodes = sorted(pod["spec"].get("nodeName", "") for pod in pods)
        return all(done) and nodes == sorted(x for x, held in deployment.items() for _ in held)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    if not (definitions := os.getenv("TTOSC_GATEWAY_CRDS")):
        pytest.skip("It needs the definitions of the Gateway API: set TTOSC_GATEWAY_CRDS.")
    found = Cluster(folder := tmp_path_factory.mktemp("cluster"))
    store, peers, api, found.listen = (next(PORTS) for _ in range(4))
    subprocess.run([program("openssl"), "genrsa", "-out", folder / "key"], check=True)
    (folder / "tokens").write_text("token,admin,1,system:masters\n")
    server = {"server": f"https://{HOST}:{api}", "insecure-skip-tls-verify": True}
    config = {"apiVersion": "v1", "kind": "Config", "current-context": "x"}
    for kind, entry in (
        ("cluster", server),
        ("user", {"token": "token"}),
        ("context", {"cluster": "x", "user": "x"}),
    ):
        config[f"{kind}s"] = [{"name": "x", kind: entry}]
    found.config.write_text(json.dumps(config))
    with contextlib.ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("w"))

        def start(name, port, flags):
            stack.enter_context(
                running([program(name), *flags.split()], port, cwd=folder, stderr=log)
            )

        etcd, peer = f"http://{HOST}:{store}", f"http://{HOST}:{peers}"
        start(
            "etcd",
            store,
            f"--listen-client-urls={etcd} --advertise-client-urls={etcd} --listen-peer-urls={peer}",
        )
        start(
            "kube-apiserver",
            api,
            f"--etcd-servers={etcd} --bind-address={HOST} --advertise-address={HOST} "
            f"--secure-port={api} --cert-dir=. --token-auth-file=tokens "
            "--service-account-key-file=key --service-account-signing-key-file=key "
            "--service-account-issuer=x --endpoint-reconciler-type=none "
            "--service-cluster-ip-range=10.0.0.0/16 "
            "--disable-admission-plugins=ServiceAccount,TaintNodesByCondition",
        )
        until(lambda: found.kubectl("get", "--raw", "/readyz"))
        shared = "--kubeconfig=kubeconfig --secure-port=0 --leader-elect=false"
        start("kube-scheduler", api, shared)
        start(
            "kube-controller-manager",
            api,
            f"{shared} --controllers=deployment,replicaset,garbagecollector",
        )
        content = Path(definitions).read_bytes()
        content = gzip.decompress(content) if definitions.endswith(".gz") else content
        found.kubectl("create", "-f", "-", given=content)
        known = {x["spec"]["names"]["kind"] for x in found.items("crd")}
        for kind in WATCHED.keys() - known:
            version = {"name": "v1", "served": True, "storage": True}
            version["schema"] = {"openAPIV3Schema": {"type": "object"}}
            spec = {"group": GROUP, "scope": "Namespaced", "versions": [version]}
            spec["names"] = {"kind": kind, "plural": WATCHED[kind]}
            metadata = {"name": f"{WATCHED[kind]}.{GROUP}"}
            metadata["annotations"] = {"api-approved.kubernetes.io": "unapproved"}
            given = ("apiextensions.k8s.io/v1", "CustomResourceDefinition", "")
            found.create(*given, spec=spec, metadata=metadata)
        found.kubectl("wait", "--for=condition=Established", "crd", "--all")
        for site, (cores, memory_gb) in SITES.items():
            # The system has taken a tenth.
            room = {"cpu": f"{900 * cores}m", "memory": f"{900 * memory_gb}M", "pods": "110"}
            found.create(
                "v1",
                "Node",
                site,
                {"ttosc/site": site},
                status={"allocatable": room, "capacity": room},
            )
            found.create(
                f"{GROUP}/v1",
                "GatewayClass",
                f"edge-{site}",
                {"ttosc/site": site},
                spec={"controllerName": "traefik.io/gateway-controller"},
            )
        yield found


def test_plans_roll_out_with_every_route_served_and_leave_nothing(cluster, tmp_path):
    cluster.apply(SMALL, "192.0.2.1:80", tmp_path / "other", None, "--namespace", "other")
    before = {}
    # The site "no" has no memory for maps beside y and Café.
    for name, deployment in (("start", TIGHT), ("first", FIRST), ("second", SECOND)):
        cluster.apply(deployment, "192.0.2.1:80", tmp_path / name, before or deployment)
        until(lambda deployment=deployment: cluster.settled(deployment), 90)
        before = deployment
    assert (tmp_path / "first" / "x" / "detour.yaml").exists()
    env = {"KUBECONFIG": str(cluster.config), "HOME": str(tmp_path), "PATH": os.environ["PATH"]}
    subprocess.run(["sh", tmp_path / "second" / "x" / "apply.sh"], env=env, check=True)
    assert len(cluster.items("deployments", "--namespace=other")) == 1
    written = cluster.kubectl(
        "get", "-f", tmp_path / "second" / "x" / "sites", "-o", "name"
    ).split()
    kinds = "deployments,services,endpointslices,gateways,httproutes"
    assert set(cluster.kubectl("get", kinds, "-o", "name").split()) == {*written[1:]}
    assert b"deployment.apps/y--no" not in written
    (pod,) = cluster.items("pods", "-l", "ttosc/site=north")
    assert pod["spec"]["containers"][0]["resources"]["requests"] == {
        "cpu": "4800m",
        "memory": "2G",
    }


@pytest.mark.parametrize("cloud", ["192.0.2.1:80", "cloud.example:8000"])
def test_a_real_gateway_takes_its_sites_routes_and_sends_to_the_cloud(cluster, cloud, tmp_path):
    cluster.apply(FIRST, cloud, tmp_path / "plan")
    flags = [f"--entrypoints.web.address={HOST}:{cluster.listen}", "--accesslog.format=json"]
    flags += ["--providers.kubernetesgateway.labelselector=ttosc/site=north"]
    flags += [f"--providers.kubernetesgateway.namespaces={cluster.namespace}"]
    flags += [f"--accesslog.filepath={tmp_path / 'log'}", "--global.checknewversion=false"]
    # Kubernetes takes no loopback address. So the gateway gets a web proxy, which answers itself.
    with answering(next(PORTS), lambda request: (200, request.headers["Host"])) as stand_in:
        env = {"KUBECONFIG": str(cluster.config), "HTTP_PROXY": stand_in}
        with running([program("traefik"), *flags], cluster.listen, env=env, cwd=tmp_path):
            until(lambda: get(cluster.listen, "y") == "y", 30)
            assert get(cluster.listen, "unplanned") == "unplanned"
            until(lambda: "unplanned" in (tmp_path / "log").read_text())
    served = [x for x in map(json.loads, (tmp_path / "log").open()) if x["DownstreamStatus"] == 200]
    assert {x["ServiceAddr"] for x in served} == {cloud}
    assert all(f"-gw-{cluster.namespace}-north-" in x["RouterName"] for x in served)
