"""A limit on the time for searching. Past it, searches and bounds give the best that they have."""

import contextlib
import contextvars
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator

from ttosc_jax.support.threads import check_wanted


class Budget:
    def __init__(self, seconds: float | None = None) -> None:
        self.ends = time.monotonic() + (math.inf if seconds is None else seconds)
        self.cut_short = False  # whether any work was left out
        self.interrupted = False

    @property
    def stopped(self) -> str | None:
        return "Ctrl-C" if self.interrupted else "time limit" if self.cut_short else None


_present: contextvars.ContextVar[Budget | None] = contextvars.ContextVar("budget", default=None)
_dispensable = contextvars.ContextVar("dispensable", default=False)


class _Late(Exception):
    pass


@contextlib.contextmanager
def dispensable() -> Iterator[None]:
    """Past the limit, this block is left at once, and not finished as best it can be."""
    token = _dispensable.set(True)
    try:
        with contextlib.suppress(_Late):
            yield
    finally:
        _dispensable.reset(token)


@contextlib.contextmanager
def within(budget: Budget) -> Iterator[Budget]:
    token = _present.set(budget)
    try:
        yield budget
    finally:
        _present.reset(token)


@contextlib.contextmanager
def ended_by_ctrl_c(budget: Budget, announce: Callable[[], None]) -> Iterator[None]:
    """The first Ctrl-C uses up the budget, and the second interrupts as usual."""
    usual = signal.getsignal(signal.SIGINT)
    if (
        usual is not signal.default_int_handler
        or threading.current_thread() is not threading.main_thread()
    ):
        yield
        return

    def end(*_: object) -> None:
        budget.ends, budget.interrupted = -math.inf, True
        signal.signal(signal.SIGINT, usual)
        # The interrupted code may hold the lock of the stream.
        threading.Thread(target=announce).start()

    signal.signal(signal.SIGINT, end)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def out_of_time(optional: bool = True) -> bool:
    """Long loops on the host ask this before each step, and leave out the `optional` rest if so."""
    check_wanted()
    budget = _present.get()
    if budget is None or time.monotonic() < budget.ends:
        return False
    budget.cut_short |= optional
    if _dispensable.get():
        raise _Late
    return optional
