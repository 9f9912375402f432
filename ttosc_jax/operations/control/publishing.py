"""A controller's memory as files, and as the state of running proxies."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from ttosc_jax.core.errors import explain
from ttosc_jax.core.shares import Shares
from ttosc_jax.operations import outputs
from ttosc_jax.operations.advice.aims import pool_of
from ttosc_jax.operations.advice.judge import Judge
from ttosc_jax.operations.advice.weighing import weighed
from ttosc_jax.operations.control import demand, health, proxies
from ttosc_jax.operations.control.memory import Memory
from ttosc_jax.operations.control.tables import Setup
from ttosc_jax.operations.export import kubernetes
from ttosc_jax.operations.export.folder import rendered, write_changed
from ttosc_jax.operations.export.routes import Routes
from ttosc_jax.operations.routes import named_deployment, named_routes, named_shares
from ttosc_jax.reports.tables import uncertified
from ttosc_jax.runs.folder import network_document
from ttosc_jax.scenarios.world import World
from ttosc_jax.support import files
from ttosc_jax.support.labels import label

# A topic, and its trouble or None.
Report = Callable[[str, str | None], None]


def proxies_of(setup: Setup, out: Path) -> list[proxies.Proxy]:
    """One for each site, or none if they are not ours to reach."""
    kind = proxies.KINDS.get(setup.target.to) if setup.target.applied else None
    return [kind(setup.target, site, out) for site in setup.world.cells] if kind else []


def publish(setup: Setup, now: Memory, out: Path, report: Report) -> bool:
    """Whether every running proxy has the new routes."""
    plan = _plan(setup.world, now)
    report("routing", uncertified(plan["certificate"]))
    lost = "Some requests exceed what the sites, the links and the cloud can carry."
    report("capacity", lost if plan["uncarried_share"] else None)
    routes, labels = Routes.of(plan), set(map(label, setup.world.cells))
    try:
        with files.together():
            write_changed(out, rendered(routes, setup.target))
            outputs.write_deployment(out, plan)
            files.write_json(out / "plan.json", plan)
        for path in (out / "sites").glob("*.yaml"):  # or a site that left would be applied again
            if path.stem not in labels and path != out / kubernetes.NAMESPACE_FILE:
                path.unlink()
    except OSError as error:
        report("files", f"Keeping the last files: {explain(error)}")
        return False
    report("files", None)
    return _applied(setup, routes, out, report)


def _plan(world: World, now: Memory) -> dict[str, Any]:
    """What `export` and a spreadsheet need of plan.json."""
    recent, running, serving = demand.recent(now.demand), now.replicas.running, now.replicas.serving
    judge = Judge(world.env.system, pool_of(world), serving, Shares(*now.shares[:, None]))
    judge, certificate = weighed(judge, recent)
    return {
        "format": outputs.PLAN_FORMAT,
        "deployment": named_deployment(world, running),
        "serving": named_deployment(world, serving),
        "dead": named_deployment(world, now.replicas.dead),
        "cpu_share": named_shares(world, running, now.shares[0]),
        "even": not world.env.split.cpu,
        "routing": named_routes(world, judge, recent),
        "certificate": certificate,
        "uncarried_share": judge.seen(recent).overall["uncarried_share"],
        "fenced": world.is_fenced,
        "slot_seconds": world.config.log.slot_seconds,
        "network": network_document(world),
    }


def _applied(setup: Setup, routes: Routes, out: Path, report: Report) -> bool:
    """Whether no proxy runs on with old routes. One that is not running will read its file."""
    target, faults, followed = setup.target, dict[str, OSError](), True
    each = dict(zip(routes.sites, proxies_of(setup, out), strict=False))
    with ThreadPoolExecutor(health.PROBES_AT_ONCE) as pool:
        jobs = {site: pool.submit(proxy.follow, routes) for site, proxy in each.items()}
    for site, job in jobs.items():
        try:
            advice = job.result()
            report(f"proxy {site!r}", advice and f"The proxy of {site!r} {advice}")
        except OSError as error:
            faults[site] = error
    # Sites may have the same address, and then it is the running one's proxy that answers.
    ours = {target.reached_at(site) for site in each if site not in faults}
    for site, fault in faults.items():
        listen = target.reached_at(site)
        no_socket = isinstance(fault, FileNotFoundError | ConnectionRefusedError)
        if no_socket and (listen in ours or health.is_closed(listen)):
            trouble = f"The proxy of {site!r} is not running."
        else:
            followed = False
            why = "Restart it in this folder." if no_socket else explain(fault)
            trouble = (
                f"The proxy of {site!r} at {listen.host}:{listen.port} is not updated, so no "
                f"replica is removed: {why}"
            )
        report(f"proxy {site!r}", trouble)
    return followed
