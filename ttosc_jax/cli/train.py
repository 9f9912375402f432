"""Train agents, compare them with the baselines, write a run folder. Flags override --config."""

import sys
from collections.abc import Sequence

import ttosc_jax
from ttosc_jax.cli.cluster import add_hosts, are_several, joined
from ttosc_jax.cli.exits import command
from ttosc_jax.cli.flags import Parser, config_from, given_settings, names_a_config, start_jax
from ttosc_jax.core.errors import InputError


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("train", __doc__)
    parser.add_inputs()
    parser.add_out("A new folder. [runs/ALGORITHM-TIME]")
    parser.add_argument("--resume", metavar="DIR", help="Continue this run, or extend it.")
    about = "Also write the metrics there, for TensorBoard."
    parser.rare.append(parser.add_argument("--tensorboard", metavar="DIR", help=about))
    parser.add_settings()
    add_hosts(parser)
    parsed = parser.parse(arguments)
    # Several hosts meet first, so that all of them hear of one's mistake.
    with joined(parsed):
        logs = [] if parsed.tensorboard is None else [parsed.tensorboard]
        callbacks = [ttosc_jax.tensorboard(folder) for folder in logs]
        if parsed.resume is None:
            config = config_from(parsed)
        elif names_a_config(parsed) or parsed.out not in (None, parsed.resume):
            raise InputError(
                "--resume takes its config and folder from the run: drop --config, --task, --out."
            )
    if not are_several(parsed):
        start_jax(sys.stdout)
    if parsed.resume is None:
        run = ttosc_jax.run_training(config, parsed.out, callbacks=callbacks)
    else:
        settings = given_settings(parsed)
        run = ttosc_jax.resume_training(parsed.resume, callbacks=callbacks, **settings)
    print(f"\n{ttosc_jax.results_table(run.results)}\nResults and plots are in {run.path}")
