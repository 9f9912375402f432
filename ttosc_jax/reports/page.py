"""The HTML report of a run or a plan: one file, without scripts or links.

The template escapes every value.
"""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from ttosc_jax.reports import advice
from ttosc_jax.reports.site_map import site_map
from ttosc_jax.reports.tables import (
    cost_tables,
    is_weighted,
    rule_rows,
    trade_off_rows,
    uncertified,
)
from ttosc_jax.support.files import write_whole

# For a run, services are listed on a site that held them in this share of the frames.
OFTEN = 0.05
DESTINATIONS = 3
MODELS = {
    "cores": "A request runs on one core. All services share a site's cores, and each link.",
    "fenced": "A request runs on one core, and each replica is kept to its share of the cores.",
    "queue": "A replica serves one request at a time, with its whole share of the site's CPU.",
    "paper": "As in the TTOSC paper, each request waits for all that its replica gets in a slot.",
    "own": "The time at a replica is that of your own cost model.",
}


def write_report(path: Path, plan: dict[str, Any]) -> None:
    """`plan` is as in plan.json. A run's has no `deployment`."""
    results, parts, network = plan["back_test"], plan["breakdown"], plan["network"]
    tasks, result = np.array(parts["tasks_per_slot"]), results["policies"][plan["policy"]]
    asked, sites = np.maximum(tasks.sum(1), 1e-12), []
    for m, row in enumerate(parts["cells"]):
        shares = dict(zip(network["services"], result["deployed_share"][m], strict=True))
        held = [(s, x) for s, x in sorted(shares.items(), key=lambda item: -item[1]) if x >= OFTEN]
        if "deployment" in plan:
            cpu = plan.get("cpu_share", {}).get(row["name"], {})
            held = [(service, cpu.get(service)) for service in plan["deployment"][row["name"]]]
        away = np.where(np.arange(len(tasks)) == m, 0, tasks[m, :-1]) / asked[m]
        main = [n for n in np.argsort(-away)[:DESTINATIONS] if away[n] >= 0.005]
        site = {
            "local": tasks[m, m] / asked[m],
            "away": away.sum(),
            "cloud": tasks[m, -1] / asked[m],
            "size": network.get("cores", network["cpu_ghz"])[m],
            "held": held,
            "main": [(network["cells"][n], away[n]) for n in main],
        }
        sites.append(row | site)
    plain = {"today": None, "target_s": None}
    origins, services = (
        [row | plain | {"delays": row["requests"]} for row in parts[kind]]
        for kind in ("cells", "services")
    )
    if "advice" in plan:
        each = zip(services, plan["advice"]["services"], strict=True)
        services = [row | advised | {"delays": advised["plan"]} for row, advised in each]
        each = zip(origins, plan["advice"]["sites"], strict=True)
        origins = [row | {"delays": delays} for row, delays in each]
    tables = cost_tables(results)
    if "rules" in plan:
        title = "What the rules cost" + ", with weighted energy and money" * is_weighted(results)
        tables[title] = rule_rows(plan["rules"])
    if "trade_off" in plan:
        tables[f"Delay against {plan['trade_off']['against']}"] = trade_off_rows(plan["trade_off"])
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("ttosc_jax.reports", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("report.html").render(
        plan=plan,
        words=advice,
        cautions="advice" in plan and advice.cautions(plan),
        time=advice.time_text(
            plan["advice"]["plan"]["mean_s"] if "advice" in plan else result["delay_s"]
        ),
        model=MODELS["fenced" if plan["fenced"] else plan["delay_model"]],
        slot_s=plan["slot_seconds"],
        frame_s=plan["slot_seconds"] * plan["slots_per_frame"],
        origins=origins,
        services=services,
        results=results,
        result=result,
        weighted=is_weighted(results),
        doubt=uncertified(plan.get("certificate")),
        tables=tables,
        parts=parts,
        sites=sites,
        tasks=tasks,
        chart=site_map(network, tasks),
    )
    write_whole(path, page)
