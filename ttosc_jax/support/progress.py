"""Progress on a stream: one live line in a terminal, plain lines elsewhere."""

import contextlib
import math
import threading
import time
from collections.abc import Iterator
from typing import Any, TextIO

SECONDS_BETWEEN_LINES = 5


class Progress:
    """Silent when `stream` is None."""

    def __init__(self, stream: TextIO | None, live: Any = None) -> None:
        self._stream, self._live = stream, live
        self._last_line = -float("inf")
        self._lock = threading.Lock()

    def note(self, text: str) -> None:
        """A line that stays, unless it is empty."""
        if text and self._live:
            self._live.console.print(text, markup=False, highlight=False, soft_wrap=True)
        elif text and self._stream:
            print(f"{text}\n", end="", file=self._stream, flush=True)  # one write, among threads

    def stage(self, text: str) -> None:
        """Work of unknown length."""
        if self._live:
            self._show(text, 0, None)
        else:
            self.note(f"{text} ...")

    def episode(
        self, done: int, total: int, row: dict[str, Any], frames: int, seconds: float
    ) -> None:
        """After an episode of `frames` frames over all environments, which took `seconds`."""
        minutes, rest = divmod(round((total - done) * seconds), 60)
        shown = "loss {loss:.3f}" if math.isnan(row["delay_s"]) else "delay {delay_s:.3f} s"
        text = f"episode {done}/{total}  {shown.format(**row)}"
        if seconds:  # the first one's time is mostly compiling
            text += f"  {frames / seconds:,.0f} frames/s  {minutes}:{rest:02} left"
        if self._live:
            self._show(text, done, total)
        elif done == total or time.monotonic() - self._last_line >= SECONDS_BETWEEN_LINES:
            self.note(text)
            if seconds:
                self._last_line = time.monotonic()

    def _show(self, text: str, done: int, total: int | None) -> None:
        with self._lock:
            for task in self._live.task_ids:
                self._live.remove_task(task)
            self._live.add_task(text, total=total, completed=done)


@contextlib.contextmanager
def progress_on(stream: TextIO | None) -> Iterator[Progress]:
    if stream is None or not stream.isatty():
        yield Progress(stream)
        return
    from rich import console, progress

    label = progress.TextColumn("{task.description}", markup=False)
    columns = (progress.SpinnerColumn(), progress.BarColumn(12), label)
    with progress.Progress(*columns, console=console.Console(file=stream), transient=True) as live:
        yield Progress(stream, live)
