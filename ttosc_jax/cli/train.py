"""Train agents, compare them with the baselines, write a run folder. Flags override --config."""

import argparse
import contextlib
import sys
from collections.abc import Sequence
from typing import Any

import ttosc_jax
from ttosc_jax.cli.exits import command
from ttosc_jax.cli.flags import Parser, config_from, given_settings, start_jax
from ttosc_jax.support.errors import InputError, check_count

# A process waits this long for the first one to finish evaluating.
SHUTDOWN_SECONDS = 3600


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("train", __doc__)
    parser.add_inputs()
    parser.add_argument("--out", metavar="DIR", help="A new folder. [runs/ALGORITHM-TIME]")
    parser.add_argument("--resume", metavar="DIR", help="Continue this run, or extend it.")
    parser.add_settings()
    hosts = parser.add_argument_group("several hosts", "Start the same command on each.")
    parser.rare += [
        hosts.add_argument("--distributed", action="store_true", help="Let JAX find the cluster."),
        hosts.add_argument("--coordinator", metavar="HOST:PORT", help="Where process 0 listens."),
        hosts.add_argument("--num-processes", type=int, metavar="N", help="How many there are."),
        hosts.add_argument("--process-id", type=int, metavar="N", help="This one, from 0."),
    ]
    parsed = parser.parse(arguments)
    by_hand = (parsed.coordinator, parsed.num_processes, parsed.process_id)
    several = parsed.distributed or by_hand != (None, None, None)
    # Several hosts meet first, so that all of them hear of one's mistake.
    with _join_hosts(parsed, by_hand) if several else contextlib.nullcontext():
        if parsed.resume is None:
            config = config_from(parsed)
        elif parsed.config is not None or parsed.example or parsed.out not in (None, parsed.resume):
            raise InputError(
                "--resume takes its config and folder from the run: drop --config, --out."
            )
    if not several:
        start_jax(sys.stdout)
    if parsed.resume is None:
        run = ttosc_jax.run_training(config, parsed.out)
    else:
        run = ttosc_jax.resume_training(parsed.resume, **given_settings(parsed))
    print(f"\n{ttosc_jax.results_table(run.results)}\nResults and plots are in {run.path}")


def _join_hosts(parsed: argparse.Namespace, by_hand: tuple[Any, Any, Any]) -> Any:
    if not parsed.distributed:
        if None in by_hand or not parsed.coordinator.rpartition(":")[2].isdecimal():
            raise InputError("Give all of --coordinator HOST:PORT, --num-processes, --process-id.")
        check_count("--num-processes", parsed.num_processes)
        check_count("--process-id", parsed.process_id, least=0, most=parsed.num_processes - 1)
    start_jax(sys.stdout)
    import jax

    from ttosc_jax.runs.hosts import together

    try:
        jax.distributed.initialize(
            *by_hand,
            # Only --distributed may look for a cluster, which can mean asking a cloud's services.
            cluster_detection_method=None if parsed.distributed else "deactivate",
            coordinator_bind_address=parsed.coordinator,
            shutdown_timeout_seconds=SHUTDOWN_SECONDS,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot join the other processes: {error}") from None
    return together()
