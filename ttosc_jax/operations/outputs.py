"""A plan as files: JSON for programs, CSV for spreadsheets, HTML for people."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ttosc_jax.reports.markup import csv_table
from ttosc_jax.reports.page import write_report
from ttosc_jax.support import files

PLAN_FORMAT = 1
ROUTE_COLUMNS = ("site", "service", "to_kind", "to", "share", "tasks_per_slot")
CHANGE_COLUMNS = ("site", "action", "service", "size_gb", "arrives_s")


def write(out: Path, plan: dict[str, Any]) -> None:
    out.mkdir(parents=True, exist_ok=True)
    files.write_json(out / "plan.json", plan)
    write_deployment(out, plan)
    # A site may be called "cloud", so the kind of a destination has its own column.
    routes = [rule | {"to_kind": "site" if rule["to"] else "cloud"} for rule in plan["routing"]]
    _write_csv(out / "routing.csv", ROUTE_COLUMNS, routes, plan["format"])
    if plan["changes"] is not None:
        _write_csv(out / "changes.csv", CHANGE_COLUMNS, plan["changes"], plan["format"])
    if "trade_off" in plan:
        from ttosc_jax.reports.plots import draw_trade_off  # Matplotlib is slow to load

        points = plan["trade_off"]["points"]
        _write_csv(out / "trade_off.csv", [*points[0]], points, plan["format"])
        draw_trade_off(out / "trade_off.png", plan["trade_off"])
    write_report(out / "report.html", plan)


def write_deployment(out: Path, plan: dict[str, Any]) -> None:
    network, version = plan["network"], plan["format"]
    size_gb = dict(zip(network["services"], network["service_gb"], strict=True))
    shares = [name for name in ("cpu_share", "link_share") if name in plan]
    deployed = [
        {"site": site, "service": service, "size_gb": size_gb[service]}
        | {name: plan[name][site][service] for name in shares}
        for site, held in plan["deployment"].items()
        for service in held
    ]
    _write_csv(out / "deployment.csv", ("site", "service", "size_gb", *shares), deployed, version)


def _write_csv(path: Path, header: Sequence[str], rows: list[dict[str, Any]], version: int) -> None:
    content = csv_table([*header, "format"], ([*(r[n] for n in header), version] for r in rows))
    # With the mark, Excel reads it as UTF-8.
    files.write_whole(path, content.encode("utf-8-sig"))
