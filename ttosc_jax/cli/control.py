"""Follow demand: choose the deployment each frame and the weights each slot, and export both."""

import sys
import time
from collections.abc import Sequence

from ttosc_jax.cli.exits import command
from ttosc_jax.cli.export import add_target, target_from
from ttosc_jax.cli.flags import Parser, check_no_config, config_from, given_settings, start_jax
from ttosc_jax.config.whole import operating_defaults
from ttosc_jax.core.errors import InputError, check_count, check_number
from ttosc_jax.reports.markup import one_line
from ttosc_jax.support import files


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("control", __doc__)
    parser.add_inputs()
    add = parser.add_argument
    add("--out", required=True, metavar="DIR", help="Its folder. With the same one, it resumes.")
    add("--apply", action="store_true", help="Let running proxies follow. [only write the folder]")
    add("--policy", metavar="NAME", help="Let this policy decide. [pretrained]")
    add("--run", metavar="DIR", help="Let this run's agents decide.")
    add("--max-changes", type=int, default=4, metavar="N", help="Starts and removals a frame. [4]")
    about = "Without traffic, before a removal. [until it is idle, at most 60]"
    add("--drain-seconds", type=float, metavar="X", help=about)
    add("--time-limit", type=float, metavar="SECONDS", help="For the search of a frame.")
    add("--frames", type=int, metavar="N", help="Stop after so many. [never]")
    add_target(parser, "queues on HAProxy")
    parser.add_operating()
    parsed = parser.parse(arguments)
    check_count("--max-changes", parsed.max_changes, least=0)
    check_count("--frames", 1 if parsed.frames is None else parsed.frames)
    check_number("--drain-seconds", parsed.drain_seconds or 0)
    check_number("--time-limit", parsed.time_limit or 0)
    check_number("--scale", parsed.scale, most=1e6, positive=True)
    check_number("--cloud-capacity", parsed.cloud_capacity or 0)
    check_count("--keep-replicas", parsed.keep_replicas, least=0)
    if parsed.run:
        check_no_config(parsed)
        if parsed.policy:
            raise InputError("A run brings its own policy. Drop --policy.")
    config = config_from(parsed) if parsed.run is None else None

    start_jax(sys.stderr)
    from ttosc_jax.operations.control.loop import control
    from ttosc_jax.operations.control.options import Options
    from ttosc_jax.runs.run import Run
    from ttosc_jax.runs.sources import CHANGEABLE, changed_config

    run, policy = None, parsed.policy or "pretrained"
    if config is None:
        run, settings = Run(parsed.run), operating_defaults(None) | given_settings(parsed)
        if not {"trace", "prometheus"} & set(settings):
            raise InputError("With --run, say where demand comes from: --prometheus or --trace.")
        config = changed_config(run, settings, CHANGEABLE, "In control")[0]
        policy = run.config.algorithm
    else:
        config = config.replace(**operating_defaults(config))
    names: tuple[str, ...] = (
        "today",
        "time_limit",
        "max_changes",
        "drain_seconds",
        "frames",
        "scale",
    )
    names += ("cloud_capacity", "keep_replicas")
    options = Options(config, policy, run, **{name: getattr(parsed, name) for name in names})
    # Routing by queue sees only delay, and would undo what weights do for costs or the cloud.
    is_weighted = config.costs.energy_weight or config.costs.money_weight
    is_weighted = is_weighted or parsed.cloud_capacity is not None
    balance = "queues" if parsed.to == "haproxy" and not is_weighted else "weights"
    target = target_from(parsed, config.files, balance, controlled=True, applied=parsed.apply)
    control(options, target, files.as_path(parsed.out), _say)


def _say(text: str) -> None:
    for line in text.splitlines():
        print(time.strftime("%F %T"), one_line(line), file=sys.stderr, flush=True)
