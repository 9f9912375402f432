"""Score policies and learners on the named tasks. The same command resumes a broken run."""

import sys
from collections.abc import Sequence

import ttosc_jax
from ttosc_jax.cli.exits import command, resumable
from ttosc_jax.cli.flags import Parser, given_settings, start_jax
from ttosc_jax.config.registry import ALGORITHMS, POLICIES
from ttosc_jax.config.tasks import ON_THE_BOARD, SCORED_TASKS, TASKS, task_config
from ttosc_jax.core.errors import check_choice, check_count
from ttosc_jax.reports.markup import markdown_table


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("scoreboard", __doc__, "[TASK ...] ")
    add = parser.add_argument
    add("tasks", nargs="*", metavar="TASK", help=f"{', '.join(TASKS)}. [{' '.join(SCORED_TASKS)}]")
    about = f"Policies and learners. [{' '.join(ON_THE_BOARD)}]"
    add("--policies", nargs="+", default=ON_THE_BOARD, metavar="NAME", help=about)
    add("--seeds", type=int, default=5, metavar="N", help="Training seeds of each learner. [5]")
    add("--against", default="planner", metavar="NAME", help="For paired differences. [planner]")
    parser.add_out("A new folder, or one to go on in. [runs/scoreboard]")
    add("--scheduler", metavar="ADDRESS", help="Compute the points on this Dask cluster.")
    parser.add_settings(("", "learner", "solver", "evaluation"))
    parser.hide("--algorithm")
    parser.hide("--baselines")
    parsed = parser.parse(arguments)
    tasks, settings = parsed.tasks or SCORED_TASKS, given_settings(parsed)
    check_count("--seeds", parsed.seeds, most=1000)
    for name in (*parsed.policies, parsed.against):
        check_choice("policy", name, dict.fromkeys((*POLICIES, *ALGORITHMS)))
    for task in tasks:
        task_config(task).replace(**settings)
    options = {name: getattr(parsed, name) for name in ("seeds", "against", "scheduler")}
    with resumable(parsed.out or "runs/scoreboard") as out:
        start_jax(sys.stderr)
        board = ttosc_jax.score_policies(tasks, parsed.policies, out=out, **options, **settings)
    from ttosc_jax.studies.scores import shown

    print(markdown_table(*shown(board)))
    print(
        "\nA score is the interquartile mean of delay over the lower bound, with a 95 % interval. "
        f"{out} has the table as Markdown, CSV and LaTeX.",
        file=sys.stderr,
    )
