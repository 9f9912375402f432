"""Compare trained runs and the baselines on the same held-out demand. Runs are never changed."""

import json
import sys
from collections.abc import Sequence

import ttosc_jax
from ttosc_jax.cli.exits import command
from ttosc_jax.cli.flags import Parser, config_from, given_settings, start_jax
from ttosc_jax.config.registry import ALGORITHMS, POLICIES
from ttosc_jax.support import files
from ttosc_jax.support.errors import InputError


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("evaluate", __doc__, "[RUN ...] ")
    parser.add_argument("runs", nargs="*", metavar="RUN", help="Run folders on one network.")
    parser.add_argument("--config", metavar="FILE", help="Settings, for the baselines alone.")
    parser.add_argument("--out", metavar="DIR", help="A new folder for results.json and plots.")
    parser.add_argument("--json", action="store_true", help="Print JSON in place of the table.")
    parser.add_settings(("scenario", "log", "files", "dynamics", "costs", "solver", "evaluation"))
    parsed = parser.parse(arguments)
    # --trace takes several files, and so also the runs that follow it.
    while len(getattr(parsed, "trace", ())) > 1 and files.as_path(parsed.trace[-1]).is_dir():
        parsed.runs = [parsed.trace.pop(), *parsed.runs]
    if parsed.runs and parsed.config is not None:
        raise InputError("A run brings its own config. Drop --config, and change it with flags.")
    source = parsed.runs or config_from(parsed)
    out = parsed.out is not None and files.free_path(parsed.out, "evaluate")

    start_jax(sys.stderr)
    results = ttosc_jax.evaluate_policies(source, **given_settings(parsed))
    print(json.dumps(results) if parsed.json else ttosc_jax.results_table(results))
    if out:
        from ttosc_jax.reports.plots import draw_results

        files.write_json(files.new_folder(out) / "results.json", results)
        draw_results(
            out,
            results,
            [name for name in results["policies"] if name not in POLICIES or name in ALGORITHMS],
        )
