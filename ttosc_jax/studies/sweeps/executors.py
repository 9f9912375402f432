"""Other processes and machines for a sweep's points: any executor, or a Dask cluster."""

import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, as_completed
from typing import Any, TextIO

from ttosc_jax.core.errors import InputError, check_type, explain, import_extra
from ttosc_jax.support.progress import Progress, progress_on

CONNECT_S = 10


@contextlib.contextmanager
def workplace(
    stream: TextIO | None, executor: Any, scheduler: str | None
) -> Iterator[tuple[Progress, Executor | None]]:
    """A study's progress on `stream`, and what computes its points, if not this process.

    That is the user's `executor` or Dask client, or a client of the Dask `scheduler`.
    """
    with progress_on(stream) as progress, contextlib.ExitStack() as stack:
        if scheduler is not None:
            if executor is not None:
                raise InputError("Give either an executor or a scheduler, not both.")
            executor = stack.enter_context(_connected(scheduler))
            count = len(executor.nthreads())
            waiting = " Points wait for one." * (not count)
            progress.note(f"{scheduler} has {count} worker(s).{waiting}")
        yield progress, None if executor is None else _checked(executor)


def _connected(scheduler: str) -> Any:
    check_type("scheduler", scheduler, str)
    if not scheduler.strip():
        raise InputError("The scheduler's address is empty.")
    distributed = import_extra("distributed", "dask", "A scheduler")
    try:
        return distributed.Client(scheduler, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {scheduler!r}: {explain(error).rstrip('.')}. "
            "`dask scheduler` prints its address, such as tcp://HOST:8786."
        ) from None


def _checked(executor: Any) -> Executor:
    if (dask := sys.modules.get("distributed")) and isinstance(executor, dask.Client):
        return executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise InputError(
            "executor must be a concurrent.futures.Executor or a Dask client, got "
            f"{type(executor).__name__}. An address goes in scheduler."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "JAX hangs in a forked process. Make the executor with "
            "mp_context=multiprocessing.get_context('spawn')."
        )
    return executor


def finished(
    executor: Executor, function: Callable[[Any], Any], jobs: Sequence[Any], labels: Sequence[str]
) -> Iterator[tuple[int, Any]]:
    """Each job's number and result, once, as they end. A failure is raised after all the others."""
    futures, failures = {}, list[tuple[str, BaseException]]()
    try:
        try:
            for number, job in enumerate(jobs):
                futures[executor.submit(function, job)] = number
        except BrokenExecutor as error:
            failures.append((labels[len(futures)], error))
        for future in as_completed(futures):
            try:
                result = future.result()
            except (Exception, CancelledError) as error:
                failures.append((labels[futures[future]], error))
            else:
                yield futures[future], result
    finally:
        for future in futures:
            future.cancel()
    for label, failure in failures[:1]:
        kind = InputError if isinstance(failure, InputError) else ChildProcessError
        raise kind(
            f"{len(failures)} of {len(jobs)} point(s) failed, the first being {label}: "
            f"{explain(failure) or type(failure).__name__}\n"
            "With an output folder, the same call computes only those that are missing."
        ) from failure
