"""Plan your network: what to deploy, how to route, and what it gains."""

import json
import sys
import time
from collections.abc import Sequence
from typing import Any

import ttosc_jax
from ttosc_jax.cli import flags
from ttosc_jax.cli.exits import command
from ttosc_jax.core.errors import InputError, check_number
from ttosc_jax.reports import advice
from ttosc_jax.reports.markup import markdown_table, one_line
from ttosc_jax.reports.tables import is_weighted, rule_rows, trade_off_rows, uncertified
from ttosc_jax.support import files


@command
def main(arguments: Sequence[str] | None) -> None:
    began = time.monotonic()
    parser = flags.Parser("plan", __doc__)
    parser.add_inputs()
    add = parser.add_argument
    add("--run", metavar="DIR", help="Let this run's agents decide, in place of the planner.")
    add("--policy", metavar="NAME", help="Let this policy decide. [the best on validation demand]")
    add("--max-changes", type=int, metavar="N", help="Replicas to add or remove from --today's.")
    add("--time-limit", type=float, metavar="SECONDS", help="Finish by then, with the best so far.")
    about = "The demand to plan for. [all with cores, else next]"
    add("--aim", metavar="next|peak|all", help=about)
    about = "Also plan for rising weights on that, and draw delay against it."
    add("--trade-off", nargs="?", const=True, metavar="cost|energy", help=about)
    parser.add_out("A new folder. [runs/plan-TIME]")
    parser.add_json("Print plan.json in place of the table.")
    parser.add_operating()
    parser.make_rare("--task", "--routing", "--split", "--trade-off", "--cpu-ghz")
    parsed = parser.parse(arguments)
    if "baselines" in parsed:
        raise InputError("--baselines belongs to evaluate, which takes the same files.")
    if parsed.time_limit is not None:
        check_number("--time-limit", parsed.time_limit)
    if parsed.run is None:
        source, settings = flags.config_from(parsed), dict[str, Any]()
        has_files = source.log.is_given or source.files.name_a_network
        sized = {"num_cells", "num_services"} & set(vars(parsed))
        if not (has_files or flags.names_a_config(parsed) or sized):
            raise InputError(
                "Give --trace, --prometheus, --sites, --services, "
                "--topology or --run, or try --example."
            )
    else:
        flags.check_no_config(parsed)
        source, settings = parsed.run, flags.given_settings(parsed)
    is_example = parsed.example and not {"sites", "services"} & set(vars(parsed))
    today = parsed.today or (flags.EXAMPLE / "today.csv" if is_example else None)
    out = files.free_path(parsed.out, "plan")
    flags.start_jax(sys.stderr)
    make_plan, limit_s = ttosc_jax.make_plan, parsed.time_limit  # importing takes seconds too
    plan = make_plan(
        source,
        out,
        today=today,
        policy=parsed.policy,
        time_limit=limit_s and max(limit_s - (time.monotonic() - began), 0),
        trade_off=parsed.trade_off,
        max_changes=parsed.max_changes,
        aim=parsed.aim,
        scale=parsed.scale,
        cloud_capacity=parsed.cloud_capacity,
        keep_replicas=parsed.keep_replicas,
        **settings,
    )
    print(json.dumps(plan) if parsed.json else f"\n{ttosc_jax.results_table(plan['back_test'])}")
    if "trade_off" in plan and not parsed.json:
        print(f"\n{markdown_table(*trade_off_rows(plan['trade_off']))}")
    if (gap := plan["back_test"]["policies"][plan["policy"]]["above_bound"]) is not None:
        ended = f"Stopped early ({plan['stopped']}). " if plan["stopped"] else ""
        what = "objective" if is_weighted(plan["back_test"]) else "delay"
        print(f"{ended}The {what} is {100 * gap:.1f} % above the lower bound.", file=sys.stderr)
    if plan["left_out"]:
        print(f"Left out: {'; '.join(plan['left_out'])}.", file=sys.stderr)
    if "rules" in plan and not parsed.json:
        print(f"\n{markdown_table(*rule_rows(plan['rules']))}")
    if doubt := uncertified(plan["certificate"]):
        print(doubt, file=sys.stderr)
    said = [advice.headline(plan), *advice.findings(plan), *advice.cautions(plan)]
    print("", *map(one_line, said), sep="\n", file=sys.stderr if parsed.json else sys.stdout)
    where = f"The plan is in {out}. Open report.html there."
    if plan["stopped"] == "Ctrl-C":
        raise KeyboardInterrupt(where)
    print(where, file=sys.stderr)
