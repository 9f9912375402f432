"""Write a plan as the configs of HAProxy, Envoy or Kubernetes."""

import argparse
import sys
from collections.abc import Sequence
from typing import Any

from ttosc_jax.cli.exits import command
from ttosc_jax.cli.flags import Parser
from ttosc_jax.config.inputs import Files
from ttosc_jax.core.errors import check_choice
from ttosc_jax.support import files


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("export", __doc__, "PLAN ")
    parser.add_argument("plan", metavar="PLAN", help="A plan's folder, or its plan.json.")
    parser.add_out("A new folder. [runs/export-TIME]")
    about = "Unusual headers of the endpoints, as in site=Standort."
    parser.add_argument("--columns", nargs="+", default=(), metavar="TEXT", help=about)
    add_target(parser)
    parsed = parser.parse(arguments)
    target = target_from(parsed, Files(columns=tuple(parsed.columns)))
    out = files.free_path(parsed.out, "export")

    from ttosc_jax.operations.export.folder import export_plan

    export_plan(files.as_path(parsed.plan), target, out)
    print(f"The export is in {out}. Its export.json names each site's file.", file=sys.stderr)


def add_target(parser: Parser, balance: str = "weights") -> None:
    add = parser.add_argument_group("export").add_argument
    add("--to", required=True, metavar="haproxy|envoy|kubernetes", help="What is to run it.")
    about = "site, address and optionally service. An empty site is the cloud."
    add("--endpoints", required=True, metavar="FILE", help=about)
    about = "Of each proxy. [%(default)s]"
    add("--listen", default="127.0.0.1:8080", metavar="HOST:PORT", help=about)
    add(
        "--health-path", metavar="PATH", help="What a health check gets. [/, or the service's path]"
    )
    add("--balance", metavar="weights|queues", help=f"How a proxy picks a replica. [{balance}]")
    add("--metrics", metavar="HOST:PORT", help="Where each proxy serves /metrics. [nowhere]")
    for flag, default, metavar, about in (
        ("--image", "registry.invalid/{service}", "TEXT", "For Kubernetes."),
        ("--gateway-class", "ttosc", "NAME", "For Kubernetes. It may hold {site}."),
    ):
        add(flag, default=default, metavar=metavar, help=f"{about} [%(default)s]")
    add("--namespace", metavar="NAME", help="For Kubernetes. [one for the sites' names]")
    about = "For Kubernetes' CPU requests. [%(default)s]"
    add("--core-ghz", type=float, default=2.5, metavar="X", help=about)
    parser.make_rare("--metrics", "--image", "--gateway-class", "--core-ghz")


def target_from(
    parsed: argparse.Namespace, tables: Files, balance: str = "weights", **options: Any
) -> Any:
    from ttosc_jax.inputs.endpoints import Address, read_endpoints
    from ttosc_jax.operations.export.folder import WRITERS
    from ttosc_jax.operations.export.routes import Target

    check_choice("--to", parsed.to, WRITERS)
    where = read_endpoints(parsed.endpoints, tables), Address.of(parsed.listen, "--listen")
    rest = (parsed.health_path, parsed.image, parsed.gateway_class, parsed.core_ghz)
    metrics = None if parsed.metrics is None else Address.of(parsed.metrics, "--metrics")
    balance = balance if parsed.balance is None else parsed.balance
    return Target(parsed.to, *where, *rest, balance, metrics, namespace=parsed.namespace, **options)
