"""Say what a log and tables of sites and services hold, and how they are read."""

import json
import sys
from collections.abc import Sequence

from ttosc_jax.cli.exits import command
from ttosc_jax.cli.flags import Parser, config_from
from ttosc_jax.core.errors import InputError
from ttosc_jax.support import files


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("describe", __doc__)
    parser.add_inputs()
    parser.add_out("A new folder for the plot. [runs/describe-TIME]")
    parser.add_json("Print JSON; plot only with --out.")
    parser.add_settings(("log", "files", "scenario"))
    parsed = parser.parse(arguments)
    config = config_from(parsed)
    if not (config.log.is_given or config.files.name_a_network):
        raise InputError(
            "Give --trace, --prometheus, --sites, --services, --topology or --example."
        )
    out = files.free_path(parsed.out, "describe")

    from ttosc_jax.operations.description import describe_files, description_text, draw_description

    found, trace = describe_files(config)
    print(json.dumps(found) if parsed.json else description_text(found), flush=True)
    if parsed.out is not None or (trace and not parsed.json):
        with files.whole_folder(out) as draft:
            files.write_json(draft / "description.json", found)
            if trace:
                draw_description(draft / "description.png", found, trace)
        print(f"\nThe description{' and its plot' * bool(trace)}: {out}", file=sys.stderr)
