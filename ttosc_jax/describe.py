"""Say what a log and tables of sites and services hold, and how they are read."""

import json
import sys
from collections.abc import Sequence
from pathlib import Path

from ttosc_jax.cli.exits import command
from ttosc_jax.cli.flags import Parser
from ttosc_jax.cli.inputs import add_input_flags, config_from
from ttosc_jax.errors import InputError
from ttosc_jax.runs import files


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("describe", __doc__)
    add_input_flags(parser)
    parser.add_argument(
        "--out", metavar="DIR", help="A new folder for the plot. [runs/describe-TIME]"
    )
    parser.add_argument("--json", action="store_true", help="Print JSON; plot only with --out.")
    parser.add_settings(("log", "files", "scenario"))
    parsed = parser.parse(arguments)
    config = config_from(parsed)
    if not (config.log.trace or config.files.sites or config.files.services):
        raise InputError("Give --trace, --sites, --services or --example.")
    out = files.default_path("describe") if parsed.out is None else Path(parsed.out)
    files.check_free(out)

    from ttosc_jax.reports.description import describe_files, description_text, draw_description

    found, trace = describe_files(config)
    print(json.dumps(found) if parsed.json else description_text(found), flush=True)
    if parsed.out is not None or (trace and not parsed.json):
        out.mkdir(parents=True, exist_ok=True)
        files.write_json(out / "description.json", found)
        if trace:
            draw_description(out / "description.png", found, trace)
        print(f"\nThe description{' and its plot' * bool(trace)}: {out}", file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
