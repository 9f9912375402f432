"""The folder of an export."""

import itertools
import json
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ttosc_jax.core.errors import InputError
from ttosc_jax.operations.export import envoy, haproxy, kubernetes
from ttosc_jax.operations.export.rollout import rollout
from ttosc_jax.operations.export.routes import Routes, Target
from ttosc_jax.operations.outputs import PLAN_FORMAT
from ttosc_jax.support import files

FORMAT = 1
# Each gives a site's files by their paths, the one to start with last.
WRITERS = {"haproxy": haproxy.files, "envoy": envoy.files, "kubernetes": kubernetes.files}
# Two Envoys on one machine would otherwise claim the same shared memory.
STARTS = {"haproxy": ["haproxy", "-f"], "envoy": ["envoy", "--use-dynamic-base-id", "-c"]}


def export_plan(plan: Path, target: Target, out: Path) -> None:
    path = plan / "plan.json" if plan.is_dir() else plan
    document = files.read_json(path, PLAN_FORMAT)
    with files.reading(path):
        routes = Routes.of(_as_advised(document))
        _ = routes.matches  # a fault in them is one of the file's
    replicas = [(site, name) for site, held in routes.cpu_ghz.items() for name in held]
    check_endpoints(target, routes.sites, routes.services, replicas)
    if target.to == "kubernetes":
        kubernetes.check_clouds(target)
    if target.by_queue and "link_mbps" not in document["network"]:
        raise InputError(f"{path} lacks the network's rates, which --balance queues needs.")
    try:
        if target.to == "kubernetes":
            kubernetes.warn_of_memory(routes)
        contents = rendered(routes, target)
    except (LookupError, TypeError, ArithmeticError) as error:
        raise InputError(f"{path} is damaged: {error!r}") from None
    with files.whole_folder(out) as draft:
        write_changed(draft, contents)


def _as_advised(plan: dict[str, Any]) -> dict[str, Any]:
    """Earlier releases stored the rejected changes beside the verdict "keep", and no weights for
    today's deployment. It is then exported with each request sent to the nearest replica.
    """
    advice = plan.get("advice", {})
    if advice.get("verdict") != "keep" or "worst_loss" in advice or not plan["changes"]:
        return plan
    held = {site: [*services] for site, services in plan["deployment"].items()}
    for change in plan["changes"]:
        undo = list.remove if change["action"] == "pull" else list.append
        undo(held[change["site"]], change["service"])
    plan = plan | {"deployment": held, "routing": [], "cpu_share": {}, "link_share": {}}
    routes, rule = Routes.of(plan), {"share": 1, "tasks_per_slot": 0}
    return plan | {
        "routing": [
            rule | {"site": site, "service": x, "to": [*routes.spares(site, x, ()), None][0]}
            for site, x in itertools.product(routes.sites, routes.services)
        ]
    }


def check_endpoints(
    target: Target, sites: Sequence[str], services: Sequence[str], replicas: list[tuple[str, str]]
) -> None:
    """Kubernetes finds its replicas itself."""
    target.endpoints.warn_of_strangers(sites, services)
    needed = [] if target.to == "kubernetes" else replicas
    target.endpoints.require([*needed, *((None, name) for name in services)])
    if not target.endpoints.find(None, ""):
        warnings.warn(
            f"{target.endpoints.path} has no row with an empty site and an empty service. So a "
            "request for a service that is not planned is refused, and not sent to the cloud.",
            stacklevel=1,
        )


def rendered(routes: Routes, target: Target) -> dict[str, str]:
    contents, starts, target = dict[str, str](), {}, target.for_sites(routes.sites)
    for site in routes.sites:
        written = WRITERS[target.to](routes, target, site)
        contents |= written
        starts[site] = [*written][-1]
    hosts = {service: routes.check(service, target).host for service in routes.services}
    index: dict[str, Any] = {"format": FORMAT, "to": target.to, "files": starts, "hosts": hosts}
    index["matches"] = [match._asdict() for match in routes.matches]
    if target.to == "kubernetes":
        more, steps = rollout(routes, target)
        contents, index = contents | more, index | steps
    else:
        index["start"] = {site: [*STARTS[target.to], file] for site, file in starts.items()}
    return contents | {"export.json": json.dumps(index, indent=1) + "\n"}


def write_changed(out: Path, contents: dict[str, str]) -> None:
    """Each file is moved into place whole, which is also how Envoy notices it."""
    for name, text in contents.items():
        if not (path := out / name).is_file() or path.read_bytes() != text.encode():
            path.parent.mkdir(parents=True, exist_ok=True)
            files.write_whole(path, text)
