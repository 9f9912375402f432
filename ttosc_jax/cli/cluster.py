"""Joining the other processes of a training run."""

import argparse
import contextlib
import os
import sys
import warnings
from typing import Any

from ttosc_jax.cli.flags import Parser, start_jax
from ttosc_jax.core.errors import InputError, check_count

# A process waits this long for the first one to finish evaluating.
SHUTDOWN_SECONDS = 3600
# What `srun` sets, and JAX reads.
SLURM = ("SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID")


def add_hosts(parser: Parser) -> None:
    hosts = parser.add_argument_group("several hosts", "Start the same command on each.")
    parser.rare += [
        hosts.add_argument("--distributed", action="store_true", help="Let JAX find the cluster."),
        hosts.add_argument("--coordinator", metavar="HOST:PORT", help="Where process 0 listens."),
        hosts.add_argument("--num-processes", type=int, metavar="N", help="How many there are."),
        hosts.add_argument("--process-id", type=int, metavar="N", help="This one, from 0."),
    ]


def are_several(parsed: argparse.Namespace) -> bool:
    return parsed.distributed or _by_hand(parsed) != (None, None, None)


def joined(parsed: argparse.Namespace) -> Any:
    """A context in which a mistake on one process ends all of them."""
    if not are_several(parsed):
        if _slurm_count("SLURM_NTASKS") > 1:
            warnings.warn("Each Slurm task trains alone. --distributed joins them.", stacklevel=1)
        return contextlib.nullcontext()
    by_hand, method = _by_hand(parsed), detection(parsed)
    if method == "deactivate" and None in by_hand:
        raise InputError("Give all of --coordinator HOST:PORT, --num-processes, --process-id.")
    if parsed.coordinator is not None and not parsed.coordinator.rpartition(":")[2].isdecimal():
        raise InputError(f"--coordinator must be HOST:PORT, got {parsed.coordinator!r}.")
    if None not in by_hand[1:]:
        check_count("--num-processes", parsed.num_processes)
        check_count("--process-id", parsed.process_id, least=0, most=parsed.num_processes - 1)
    start_jax(sys.stdout)
    import jax

    from ttosc_jax.runs.hosts import together

    try:
        address = parsed.coordinator or os.getenv("JAX_COORDINATOR_ADDRESS") or _address(method)
        jax.distributed.initialize(
            address,
            *by_hand[1:],
            cluster_detection_method=method,
            # Left to itself, the coordinator listens on every interface, and asks for no password.
            coordinator_bind_address=os.getenv("JAX_COORDINATOR_BIND_ADDRESS") or address,
            shutdown_timeout_seconds=SHUTDOWN_SECONDS,
        )
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Cannot join the other processes: {error}") from None
    return together()


def detection(parsed: argparse.Namespace) -> str | None:
    """JAX's name for the way to find what the flags leave out. None tries all that it knows."""
    # `mpirun` within a Slurm job numbers its processes itself.
    by_slurm = _slurm_count("SLURM_NTASKS") and "OMPI_MCA_orte_hnp_uri" not in os.environ
    if by_slurm and None in _by_hand(parsed):
        return "slurm"
    # Only --distributed may look further, which can mean asking a cloud's services.
    return None if parsed.distributed else "deactivate"


def _by_hand(parsed: argparse.Namespace) -> tuple[Any, Any, Any]:
    return parsed.coordinator, parsed.num_processes, parsed.process_id


def _slurm_count(name: str) -> int:
    count = os.getenv(name, "")
    return int(count) if count.isdecimal() and all(map(os.getenv, SLURM)) else 0


def _address(method: str | None) -> str:
    # No public function gives the address before the coordinator starts.
    from jax._src.clusters import ClusterEnv

    found = ClusterEnv.auto_detect_unset_distributed_params(None, None, None, None, method, 300)
    if found[0] is None:
        raise ValueError("JAX found no cluster. Give --coordinator, --num-processes, --process-id.")
    return found[0]
