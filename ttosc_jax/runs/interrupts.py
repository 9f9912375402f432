"""Turn Ctrl-C and a scheduler's SIGTERM into a request to stop after the present episode."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils


@contextlib.contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether any process was asked to stop. A second signal acts."""
    asked = False
    previous: dict[int, Any] = {}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def ask(*_: object) -> None:
        nonlocal asked
        asked = True
        restore()

    def requested() -> bool:
        if jax.process_count() == 1:
            return asked
        return bool(multihost_utils.process_allgather(np.array(asked)).any())

    if threading.current_thread() is threading.main_thread():
        previous = {n: signal.signal(n, ask) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield requested
    finally:
        restore()
