"""Compare trained runs and the baselines on the same held-out demand. Runs are never changed."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

import ttosc_jax
from ttosc_jax.cli.exits import command
from ttosc_jax.cli.flags import Parser, given_settings
from ttosc_jax.cli.inputs import config_from
from ttosc_jax.config import KNOWN_BASELINES
from ttosc_jax.errors import InputError
from ttosc_jax.runs import files


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("evaluate", __doc__)
    parser.usage = "%(prog)s [RUN ...] [flags]"
    parser.add_argument("runs", nargs="*", metavar="RUN", help="Run folders on one network.")
    parser.add_argument("--config", metavar="FILE", help="Settings, for the baselines alone.")
    parser.add_argument("--out", metavar="DIR", help="A new folder for results.json and plots.")
    parser.add_argument("--json", action="store_true", help="Print JSON in place of the table.")
    parser.add_settings(("scenario", "log", "files", "dynamics", "solver", "evaluation"))
    parsed = parser.parse(arguments)
    # --trace takes several files, and so also the runs that follow it.
    while len(getattr(parsed, "trace", ())) > 1 and Path(parsed.trace[-1]).is_dir():
        parsed.runs = [parsed.trace.pop(), *parsed.runs]
    if parsed.runs and parsed.config is not None:
        raise InputError("A run brings its own config. Drop --config, and change it with flags.")
    source = parsed.runs or config_from(parsed)
    if parsed.out is not None:
        files.check_free(Path(parsed.out))

    print("Starting JAX ...", file=sys.stderr, flush=True)
    ttosc_jax.configure_jax()
    results = ttosc_jax.evaluate_policies(source, **given_settings(parsed))
    print(json.dumps(results) if parsed.json else ttosc_jax.results_table(results))
    if parsed.out is not None:
        from ttosc_jax.runs.plots import draw_results

        out = Path(parsed.out)
        files.check_free(out)
        out.mkdir(parents=True, exist_ok=True)
        files.write_json(out / "results.json", results)
        draw_results(
            out, results, [name for name in results["policies"] if name not in KNOWN_BASELINES]
        )


if __name__ == "__main__":
    sys.exit(main())
