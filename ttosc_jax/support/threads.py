"""Work on several threads. Compiled programs release Python's lock, so these use every core."""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from typing import Any, TypeVar

import jax

from ttosc_jax.core.device import chosen_path, on_cpu
from ttosc_jax.support.runtime import NUMERICS, usable_cores

T = TypeVar("T")
# JAX keeps these for each thread.
SETTINGS = (*NUMERICS, jax.default_device, jax.default_matmul_precision, chosen_path)
# On an accelerator, so many compile and work on the host side by side. Each takes of its memory.
ACCELERATOR_THREADS = 4
_abandoned: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "abandoned", default=()
)


def workers() -> int:
    return usable_cores() if on_cpu() else min(usable_cores(), ACCELERATOR_THREADS)


def in_threads(function: Callable[[Any], T], items: Iterable[Any], spare: int = 0) -> list[T]:
    """`map`, under the caller's JAX settings and outside any function that it is tracing.

    `spare` threads keep the cores busy with work that often waits for Python's lock.
    After an error or Ctrl-C, the others end at their next `check_wanted`.
    """
    items = list(items)
    if len(items) == 1:  # starting a thread takes longer than routing a slot
        check_wanted()
        with jax.core.eval_context():
            return [function(items[0])]
    abandoned = threading.Event()
    work = _as_the_caller(function, abandoned)
    with ThreadPoolExecutor(workers() + spare * (workers() > 1)) as pool:
        try:
            jobs = [pool.submit(contextvars.copy_context().run, work, item) for item in items]
            for job in as_completed(jobs):
                job.result()
        finally:
            abandoned.set()
    return [job.result() for job in jobs]


@contextlib.contextmanager
def meanwhile(*preparations: Callable[[], Any]) -> Iterator[None]:
    """Use the cores that the block leaves idle, for work that would otherwise be done later.

    An error is dropped, since whatever needs that work will meet it again.
    """
    abandoned = threading.Event()
    work = _as_the_caller(lambda prepare: prepare(), abandoned)
    with ThreadPoolExecutor(workers()) as pool:
        for prepare in preparations * (workers() > 1):
            pool.submit(contextvars.copy_context().run, work, prepare)
        try:
            yield
        except BaseException:
            abandoned.set()
            raise


def _as_the_caller(function: Callable[[Any], T], abandoned: threading.Event) -> Callable[[Any], T]:
    values = [setting.value for setting in SETTINGS]

    def work(item: Any) -> T:
        _abandoned.set((*_abandoned.get(), abandoned))
        check_wanted()
        with contextlib.ExitStack() as stack:
            for setting, value in zip(SETTINGS, values, strict=True):
                stack.enter_context(setting(value))
            return function(item)

    return work


def check_wanted() -> None:
    if any(event.is_set() for event in _abandoned.get()):
        raise CancelledError
