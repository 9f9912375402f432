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
    """Of `seconds` from now. A part of another ends with that `whole` too, and reports to it."""

    def __init__(self, seconds: float | None = None, whole: "Budget | None" = None) -> None:
        self.ends = time.monotonic() + (math.inf if seconds is None else seconds)
        self.left_out: dict[str, None] = whole.left_out if whole else {}  # in words, in order
        self.interrupted, self._whole = False, whole

    @property
    def seconds_left(self) -> float:
        return min(
            self.ends - time.monotonic(), self._whole.seconds_left if self._whole else math.inf
        )

    @property
    def stopped(self) -> str | None:
        return "Ctrl-C" if self.interrupted else "time limit" if self.left_out else None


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


def seconds_left() -> float:
    return budget.seconds_left if (budget := _present.get()) else math.inf


def share_of_time(share: float) -> contextlib.AbstractContextManager[Budget]:
    """For a block that has to leave time for later work."""
    return within(Budget(share * seconds_left(), _present.get()))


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


def out_of_time(optional: bool = True, what: str = "the rest of a search") -> bool:
    """Long loops on the host ask this before each step, and leave out the `optional` rest if so."""
    check_wanted()
    budget = _present.get()
    if budget is None or budget.seconds_left > 0:
        return False
    if _dispensable.get():
        raise _Late
    if optional:
        budget.left_out[what] = None
    return optional
