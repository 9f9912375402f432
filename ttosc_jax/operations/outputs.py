"""A plan as files: JSON for programs, CSV for spreadsheets, HTML for people."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ttosc_jax.reports.markup import csv_table
from ttosc_jax.reports.page import write_report
from ttosc_jax.support import files

PLAN_FORMAT = 1


def write(out: Path, plan: dict[str, Any]) -> None:
    out.mkdir(parents=True, exist_ok=True)
    files.write_json(out / "plan.json", plan)
    write_deployment(out, plan)
    version = plan["format"]
    # A site may be called "cloud", so the kind of a destination has its own column.
    routes = [
        (
            r["site"],
            r["service"],
            "site" if r["to"] else "cloud",
            r["to"],
            r["share"],
            r["tasks_per_slot"],
        )
        for r in plan["routing"]
    ]
    header = ("site", "service", "to_kind", "to", "share", "tasks_per_slot")
    _write_csv(out / "routing.csv", header, routes, version)
    if plan["changes"] is not None:
        fields = ("site", "action", "service", "size_gb", "arrives_s")
        _write_csv(
            out / "changes.csv", fields, ([c[f] for f in fields] for c in plan["changes"]), version
        )
    if "trade_off" in plan:
        from ttosc_jax.reports.trade_off import draw_trade_off  # Matplotlib is slow to load

        points = plan["trade_off"]["points"]
        _write_csv(out / "trade_off.csv", [*points[0]], ([*x.values()] for x in points), version)
        draw_trade_off(out / "trade_off.png", plan["trade_off"])
    write_report(out / "report.html", plan)


def write_deployment(out: Path, plan: dict[str, Any]) -> None:
    network, version = plan["network"], plan["format"]
    size_gb = dict(zip(network["services"], network["service_gb"], strict=True))
    shares = [name for name in ("cpu_share", "link_share") if name in plan]
    deployed = [
        (site, service, size_gb[service], *(plan[name][site][service] for name in shares))
        for site, held in plan["deployment"].items()
        for service in held
    ]
    _write_csv(out / "deployment.csv", ("site", "service", "size_gb", *shares), deployed, version)


def _write_csv(
    path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]], version: int
) -> None:
    content = csv_table([*header, "format"], ([*row, version] for row in rows))
    # With the mark, Excel reads it as UTF-8.
    files.write_whole(path, content.encode("utf-8-sig"))
