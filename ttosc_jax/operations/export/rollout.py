"""The steps that take a Kubernetes cluster from any plan to the next, with every route served."""

import shlex
from typing import Any

from ttosc_jax.operations.export import kubernetes
from ttosc_jax.operations.export.routes import Routes, Target

SCRIPT, DETOUR = "apply.sh", "detour.yaml"
# For pods to get ready, and for gateways to take up new routes.
PATIENCE, SETTLING_S = "15m", 10
NAMES_AT_ONCE = 200
KINDS = (
    "apps/v1/Deployment",
    "core/v1/Service",
    "discovery.k8s.io/v1/EndpointSlice",
    f"{kubernetes.GATEWAYS}/Gateway",
    f"{kubernetes.GATEWAYS}/HTTPRoute",
)


def rollout(routes: Routes, target: Target) -> tuple[dict[str, str], dict[str, Any]]:
    """The files that belong to no site, and what export.json says of them."""
    kubectl = ["kubectl", *[f"--namespace={target.namespace}"] * bool(target.namespace)]
    apply, settle = [*kubectl, "apply", "--filename=sites"], ["sleep", str(SETTLING_S)]
    files, role = kubernetes.namespace_file(target), f"--selector={kubernetes.ROLE}"
    steps = [[*apply, f"{role}!=route"]]
    if in_the_way := kubernetes.in_the_way(routes):
        files[DETOUR] = kubernetes.to_the_cloud(routes, target, {x for _, x in in_the_way})
        old = [f"deployment/{kubernetes.name_of(service, site)}" for site, service in in_the_way]
        steps += [[*kubectl, "apply", f"--filename={DETOUR}"], settle]
        steps.append([*kubectl, "delete", "--ignore-not-found", *old])
    names = [kubernetes.name_of(x, site) for site, held in routes.cpu_ghz.items() for x in held]
    wait = [*kubectl, "wait", "--for=condition=Available", f"--timeout={PATIENCE}", "deployments"]
    steps += [
        [*wait, *names[first:][:NAMES_AT_ONCE]] for first in range(0, len(names), NAMES_AT_ONCE)
    ]
    ours = ",".join(f"{key}={value}" for key, value in kubernetes.owner(target).items())
    prune = ["--prune", f"--selector={ours}", *(f"--prune-allowlist={kind}" for kind in KINDS)]
    steps += [apply, settle, [*apply, *prune]]
    lines = [
        "#!/bin/sh",
        "# Starts new replicas, moves the routes, and only then removes old ones.",
    ]
    files[SCRIPT] = "\n".join(
        [*lines, "set -e", 'cd "$(dirname "$0")"', *map(shlex.join, steps), ""]
    )
    return files, {"namespace": target.namespace, "apply": ["sh", SCRIPT], "steps": steps}
