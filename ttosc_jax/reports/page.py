"""One HTML file without scripts or links. The template escapes every value."""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np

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


def write_report(path: Path, plan: dict[str, Any]) -> None:
    """`plan` is as in plan.json. A run's has no `deployment`."""
    results, parts, network = plan["back_test"], plan["breakdown"], plan["network"]
    tasks, own = np.array(parts["tasks_per_slot"]), results["policies"][plan["policy"]]
    asked, sites = np.maximum(tasks.sum(1), 1e-12), []
    for m, row in enumerate(parts["cells"]):
        shares = dict(zip(network["services"], own["deployed_share"][m], strict=True))
        held = [(s, x) for s, x in sorted(shares.items(), key=lambda item: -item[1]) if x >= OFTEN]
        if "deployment" in plan:
            cpu = plan.get("cpu_share", {}).get(row["name"], {})
            held = [(service, cpu.get(service)) for service in plan["deployment"][row["name"]]]
        away = np.where(np.arange(len(tasks)) == m, 0, tasks[m, :-1]) / asked[m]
        main = [n for n in np.argsort(-away)[:DESTINATIONS] if away[n] >= 0.005]
        flows = {
            "local": tasks[m, m] / asked[m],
            "away": away.sum(),
            "cloud": tasks[m, -1] / asked[m],
        }
        sites.append(
            row | flows | {"held": held, "main": [(network["cells"][n], away[n]) for n in main]}
        )
    tables = cost_tables(results)
    if "rules" in plan:
        tables["What the rules cost, on the last frame"] = rule_rows(plan["rules"])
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
        results=results,
        own=own,
        weighted=is_weighted(results),
        doubt=uncertified(plan.get("certificate")),
        tables=tables,
        parts=parts,
        sites=sites,
        tasks=tasks,
        chart=site_map(network, tasks),
    )
    write_whole(path, page)
