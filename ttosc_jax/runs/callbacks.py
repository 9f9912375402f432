"""Functions that are told of each episode of training, and one that writes for TensorBoard."""

import math
import time
import uuid
from collections.abc import Callable, Iterable
from typing import Any

from ttosc_jax.core.errors import InputError, import_extra
from ttosc_jax.support import files

# (episode from 1, its row of metrics.csv)
Callback = Callable[[int, dict[str, float]], Any]


def checked_callbacks(given: Any) -> list[Callback]:
    callbacks: Any = list(given) if isinstance(given, Iterable) else [None]
    if not all(map(callable, callbacks)):
        raise InputError(f"callbacks must list functions of (episode, metrics), got {given!r}.")
    return callbacks


def tensorboard(folder: files.PathLike) -> Callback:
    """Make a callback that writes each episode's metrics to `folder`, for `tensorboard --logdir`.

    Pass it in the `callbacks` of `run_training`. It needs the `tensorboard` extra.
    """
    import_extra("tensorboardX", "tensorboard", "TensorBoard")
    from tensorboardX.event_file_writer import EventsWriter
    from tensorboardX.proto.event_pb2 import Event, SessionLog
    from tensorboardX.proto.summary_pb2 import Summary

    path = files.as_path(folder).absolute()  # the library would take `s3:...` for a bucket
    # Its SummaryWriter writes from a thread, and so loses the last episodes when Python ends.
    writers: list[Any] = []

    def write(episode: int, metrics: dict[str, float]) -> None:
        when = {"step": episode, "wall_time": time.time()}
        if not writers:
            path.mkdir(parents=True, exist_ok=True)
            writers.append(EventsWriter(str(path / "events"), f".{uuid.uuid4().hex[:6]}"))
            # A resumed run plays some episodes again. This has TensorBoard drop their old values.
            writers[0].write_event(Event(file_version="brain.Event:2", **when))
            writers[0].write_event(Event(session_log=SessionLog(status=SessionLog.START), **when))
        known = {name: x for name, x in metrics.items() if name != "episode" and math.isfinite(x)}
        values = [Summary.Value(tag=name, simple_value=x) for name, x in known.items()]
        writers[0].write_event(Event(summary=Summary(value=values), **when))
        writers[0].flush()

    return write
