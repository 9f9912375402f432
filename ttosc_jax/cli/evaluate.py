"""Compare trained runs and the baselines on the same held-out demand. Runs are never changed."""

import argparse
import json
import sys
from collections.abc import Sequence
from typing import Any

import ttosc_jax
from ttosc_jax.cli.exits import command
from ttosc_jax.cli.flags import Parser, check_no_config, config_from, given_settings, start_jax
from ttosc_jax.config.registry import ALGORITHMS, POLICIES
from ttosc_jax.core.errors import InputError, check_choice
from ttosc_jax.reports.tables import FORMS
from ttosc_jax.support import files


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("evaluate", __doc__, "[RUN ...] ")
    parser.add_argument("runs", nargs="*", metavar="RUN", help="Run folders on one network.")
    parser.add_config("Settings, for the baselines alone.")
    parser.add_out("A new folder for results.json and plots.")
    parser.add_json()
    about = "The policy from which paired differences are taken. [popularity]"
    parser.add_argument("--against", default="popularity", metavar="NAME", help=about)
    about = "How the table is written. [markdown]"
    parser.add_argument("--table", default="markdown", metavar="|".join(FORMS), help=about)
    parser.add_settings(("scenario", "log", "files", "dynamics", "costs", "solver", "evaluation"))
    parsed = parser.parse(arguments)
    # --trace takes several files, and so also the runs that follow it.
    while len(getattr(parsed, "trace", ())) > 1 and files.as_path(parsed.trace[-1]).is_dir():
        parsed.runs = [parsed.trace.pop(), *parsed.runs]
    if parsed.runs:
        check_no_config(parsed)
    check_choice("--table", parsed.table, FORMS)
    source = parsed.runs or config_from(parsed)
    out = parsed.out is not None and files.free_path(parsed.out, "evaluate")

    start_jax(sys.stderr)
    settings = _with_rival(parsed, source)
    results = ttosc_jax.evaluate_policies(source, **settings)
    table = ttosc_jax.results_table(results, against=parsed.against, form=parsed.table)
    print(json.dumps(results) if parsed.json else table.rstrip())
    if out:
        from ttosc_jax.reports.plots import draw_results

        trained = [
            name for name in results["policies"] if name not in POLICIES or name in ALGORITHMS
        ]
        with files.whole_folder(out) as draft:
            files.write_json(draft / "results.json", results)
            draw_results(draft, results, trained)


def _with_rival(parsed: argparse.Namespace, source: Any) -> dict[str, Any]:
    """The flags' settings, with --against among the policies. A wrong name is refused at once."""
    from ttosc_jax.runs.run import Run, labels_of

    settings, runs = given_settings(parsed), [Run(path) for path in parsed.runs]
    if parsed.against in ("popularity", *(labels := labels_of(runs))):
        return settings
    check_choice("--against", parsed.against, (*labels, *POLICIES))
    evaluation = (runs[0].config if runs else source).replace(**settings).evaluation
    if not settings.get("compare", evaluation.compare or bool(runs)):
        raise InputError(f"--no-compare leaves out {parsed.against}, which --against needs.")
    return settings | {"baselines": (*evaluation.baselines, parsed.against)}
