"""Several processes on one run: one writes, and what stops one stops all."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from ttosc_jax.core.errors import InputError, explain

MESSAGE_BYTES = 4096
# As the other processes raise an error: by its first match here.
KINDS: Any = (KeyboardInterrupt, OSError, MemoryError, BaseException)


def is_writer() -> bool:
    return jax.process_index() == 0


def gathered(text: str) -> list[str]:
    """Every process's `text`. All of them must call this."""
    if jax.process_count() == 1:
        return [text]
    padded = text.encode(errors="replace")[:MESSAGE_BYTES].ljust(MESSAGE_BYTES)
    rows = multihost_utils.process_allgather(np.frombuffer(padded, np.uint8))
    return [row.tobytes().decode(errors="replace").rstrip() for row in rows]


@contextlib.contextmanager
def together() -> Iterator[None]:
    """Work that each process does alone. All wait at its end, and raise if any of them did."""
    try:
        yield
    except BaseException as error:
        gathered(f"{[isinstance(error, kind) for kind in KINDS].index(True)}{explain(error)}")
        raise
    for process, message in enumerate(gathered("")):
        if message:
            kind = (*KINDS[:-1], InputError)[int(message[0])]
            raise kind(f"Process {process} stopped: {message[1:]}")


def by_writer(work: Callable[[], Any]) -> None:
    with together():
        if is_writer():
            work()


@contextlib.contextmanager
def stop_requests() -> Iterator[Callable[[], bool]]:
    """Gives a function that says whether any process got Ctrl-C or SIGTERM. A second one acts."""
    asked = False
    previous: dict[int, Any] = {}

    def restore() -> None:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def ask(*_: object) -> None:
        nonlocal asked
        asked = True
        restore()

    if threading.current_thread() is threading.main_thread():
        previous = {n: signal.signal(n, ask) for n in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield lambda: "True" in gathered(str(asked))
    finally:
        restore()
