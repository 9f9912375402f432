"""Results as text. The table is valid Markdown, so it can be pasted into a report."""

from collections.abc import Iterator, Sequence
from typing import Any

from ttosc_jax.core.errors import check_choice
from ttosc_jax.reports.markup import csv_table, latex_table, markdown_table

Table = tuple[Sequence[str], Sequence[Sequence[str]]]  # the header and the rows
FORMS = ("markdown", "csv", "latex")
NUMBERS = ("delay_s", "ci95_s", "minus_s", "minus_ci95_s", "above_bound", "decision_s")


def results_table(
    results: dict[str, Any], *, against: str = "popularity", form: str = "markdown"
) -> str:
    """Format `results` as a table of policies, best first, with delays in seconds.

    `results` is from `evaluate_policies` or `Run.results`. Each row has its paired difference from
    the policy `against`. `form` is `"markdown"`, which adds notes and further tables, `"csv"` or
    `"latex"`.
    """
    check_choice("form", form, FORMS)
    check_choice("policy to compare against", against, results["policies"])
    policies = {n: x | _difference(x, results, against) for n, x in results["policies"].items()}
    if form == "csv":
        numbers = [(name, x["sees"], *map(x.get, NUMBERS), against) for name, x in policies.items()]
        if results["lower_bound_s"] is not None and not is_weighted(results):
            numbers.insert(0, ("lower bound", "", results["lower_bound_s"], *[None] * 6))
        return csv_table(("policy", "sees", *NUMBERS, "against"), numbers)
    minus = f"Minus {'Popularity' if against == 'popularity' else against} (s)"
    header = ("Policy", "Sees", "Delay (s)", minus, "Above bound", "ms a decision")
    rows = [
        (
            name,
            row["sees"],
            _interval(row["delay_s"], row["ci95_s"]),
            _interval(row["minus_s"], row["minus_ci95_s"], sign="+"),
            "" if row["above_bound"] is None else f"{100 * row['above_bound']:.1f} %",
            "" if row["decision_s"] is None else f"{1000 * row['decision_s']:.3f}",
        )
        for name, row in policies.items()
    ]
    bound_s = None if results["lower_bound_s"] is None else f"{results['lower_bound_s']:.3f}"
    if bound_s:
        shown = "" if is_weighted(results) else bound_s
        rows.insert(0, ("lower bound", "THE COMING FRAME", shown, "", "", ""))
    if form == "latex":
        return latex_table(header, rows)
    lines = [
        markdown_table(header, rows),
        "",
        f"{results['frames']} {split_name(results)} frames in {results['episodes']} episode(s). "
        "Intervals are 95 %, and differences are paired.",
        # Results that name no method were routed by auto.
        f"Routing method: {results.get('routing', 'auto')}.",
    ]
    lines += [
        f"{name}: {row['capped_slots']} slot(s) reached the iteration cap, with a gap of up to "
        f"{row['max_gap_s']:.3g} s. Raise --max-iterations."
        for name, row in results["policies"].items()
        if row["capped_slots"]
    ]
    if "minus_today_s" in results:
        change = _interval(results["minus_today_s"], results["minus_today_ci95_s"], sign="+")
        lines.append(f"The plan's delay minus today's: {change} s.")
    lines += [
        f"{name} routes by its own rule, with {100 * row['routing_excess']:.1f} % more delay than "
        "the scheduler on the same deployments."
        for name, row in results["policies"].items()
        if row.get("routing_excess") is not None
    ]
    if is_weighted(results):
        least = f" and the bound are the objective's, which is at least {bound_s} s"
        lines.append(f"The order{least}." if bound_s else "The order is the objective's.")
    if unseen_by := results.get("network", {}).get("unseen_by"):
        lines.append(
            f"{', '.join(unseen_by)} trained over many networks, and never on this one: "
            f"{_network_name(results['network'])}."
        )
    others = [*_option_tables(results["policies"]), *cost_tables(results).values()]
    if networks := results.get("other_networks"):
        delays = [
            (_network_name(x), *map("{:.3f}".format, x["delay_s"].values())) for x in networks
        ]
        others.append((("Delay on unseen networks (s)", *networks[0]["delay_s"]), delays))
    return "\n\n".join(["\n".join(lines), *(markdown_table(*table) for table in others)])


def _network_name(network: dict[str, Any]) -> str:
    by = f" of {network['drawn_by']}" * bool(network["drawn_by"])
    return f"{network['cells']} x {network['services']}, seed {network['scenario_seed']}{by}"


def _difference(row: dict[str, Any], results: dict[str, Any], against: str) -> dict[str, Any]:
    """Episode by episode, since all policies met the same demand."""
    import numpy as np  # a command checks its flags before it loads these

    from ttosc_jax.evaluation.intervals import half_width

    each = np.subtract(row["episode_delay_s"], results["policies"][against]["episode_delay_s"])
    return {"minus_s": float(each.mean()), "minus_ci95_s": half_width(each)}


def uncertified(certificate: dict[str, Any] | None) -> str | None:
    """What to say of a plan's routing, unless it is proved to be near the best one."""
    if not certificate or certificate["certified"]:
        return None
    if certificate["gap_s"] is None:
        return "The routing is not certified: it follows the policy's own rule."
    return (
        "The routing is not certified: it reached the iteration cap or the time limit. It is "
        "valid, but may be further from the best one than the tolerance. Raise --max-iterations or "
        "--time-limit."
    )


def is_weighted(results: dict[str, Any]) -> bool:
    """Whether the objective, and so the bound, is more than the delay."""
    return any(results.get("weights", {}).values())


def _by_policy(rows: dict[str, Any], columns: dict[str, str]) -> Table:
    """`columns` has each heading with the format of its cells."""
    lines = [(name, *(x.format(**row) for x in columns.values())) for name, row in rows.items()]
    return ("Policy", *columns), lines


def cost_tables(results: dict[str, Any]) -> dict[str, Table]:
    """The tables of queues and of energy and money, by their titles, where they apply."""
    rows, tables = results["policies"], {}
    if queues := next(iter(rows.values())).get("queues"):
        columns = {
            "Utilisation": "{queues[utilisation]:.1%}",
            "Highest": "{queues[max_utilisation]:.1%}",
            "95 % (s)": "{queues[p95_s]:.3f}",
            "99 % (s)": "{queues[p99_s]:.3f}",
            f"Past {queues['deadline_s']:g} s": "{queues[late_share]:.1%}",
        }
        tables["Queues"] = _by_policy(rows, columns)
    if "weights" in results:
        columns = {
            "Delay (s)": "{delay_s:.3f}",
            "Joules a task": "{joules_per_task:.4g}",
            "Watts": "{watts:,.0f}",
            "Cost a task": "{cost_per_task:.3g}",
            "Cost an hour": "{cost_per_hour:.4g}",
        } | ({"Objective (s)": "{objective_s:.3f}"} if is_weighted(results) else {})
        tables["Energy and money"] = _by_policy(rows, columns)
    return tables


def rule_rows(rules: dict[str, Any]) -> Table:
    """The best delay that was found with each kind of rule lifted, and the others kept."""
    with_all_s, rows = rules["with_all_s"], list[Sequence[str]]()
    for kind, without_s in rules["without_s"].items():
        if without_s is None:
            rows.append([kind, "no time", "", ""])
        else:
            cost_s = with_all_s - without_s
            share = f"{100 * cost_s / without_s:.1f} %" if without_s else ""
            rows.append([kind, f"{1000 * without_s:,.1f}", f"{1000 * cost_s:,.1f}", share])
    return ["Rule", "Delay without it (ms)", "It adds (ms)", "It adds"], rows


def trade_off_rows(found: dict[str, Any]) -> Table:
    forms = ("{delay_s:.3f}", "{cost_per_hour:.4g}", "{watts:,.0f}")
    named = [(x["folder"], f"{x['weight']:g}", x) for x in found["points"]]
    named += [("today", "", found["today"])] * bool(found["today"])
    rows = [(name, weight, *(x.format(**row) for x in forms)) for name, weight, row in named]
    return ("Plan", found["setting"], "Delay (s)", "Cost an hour", "Watts"), rows


def split_name(results: dict[str, Any]) -> str:
    return results.get("split", "held_out").replace("_", "-")


def _option_tables(policies: dict[str, Any]) -> Iterator[Table]:
    first = next(iter(policies.values()))
    if "pulled_gb" in first:
        # An episode with one scored frame has no changes to count.
        changes = "" if first["changes_per_server"] is None else "{changes_per_server:.3f}"
        columns = {"GB pulled a frame": "{pulled_gb:.3f}", "Changes a server and frame": changes}
        yield _by_policy(policies, columns)
    if "whole_tasks" in first:
        late, rows = f"Past {first['whole_tasks']['deadline_s']:g} s", []
        for name, row in policies.items():
            for mode, seen in row["whole_tasks"].items():
                if mode != "deadline_s":
                    delays = (f"{seen[x]:.3f}" for x in ("mean_s", "p95_s", "p99_s"))
                    rows.append((name, mode, *delays, f"{100 * seen['late_share']:.1f} %"))
        yield ("Policy", "Whole tasks", "Mean (s)", "95 % (s)", "99 % (s)", late), rows


def _interval(mean: float, half_width: float | None, sign: str = "") -> str:
    return f"{mean:{sign}.3f}" + ("" if half_width is None else f" ± {half_width:.3f}")
