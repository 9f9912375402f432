"""Functions that are told of each episode of training, and one that writes for TensorBoard."""

import math
from collections.abc import Callable, Iterable
from typing import Any

from ttosc_jax.support import files
from ttosc_jax.support.errors import InputError, import_extra

# (episode from 1, its row of metrics.csv)
Callback = Callable[[int, dict[str, float]], Any]


def checked_callbacks(given: Any) -> list[Callback]:
    callbacks: Any = list(given) if isinstance(given, Iterable) else [None]
    if not all(map(callable, callbacks)):
        raise InputError(f"callbacks must list functions of (episode, metrics), got {given!r}.")
    return callbacks


def tensorboard(folder: files.PathLike) -> Callback:
    """A callback that writes each episode's metrics to `folder`, for `tensorboard --logdir`."""
    library = import_extra("tensorboardX", "tensorboard", "TensorBoard")
    path = files.as_path(folder).absolute()  # the library would take `s3:...` for a bucket
    writers: list[Any] = []

    def write(episode: int, metrics: dict[str, float]) -> None:
        if not writers:
            # A resumed run plays the episodes since its checkpoint again, which replace the old.
            writers.append(library.SummaryWriter(str(path), purge_step=episode))
        for name, value in metrics.items():
            if name != "episode" and math.isfinite(value):
                writers[0].add_scalar(name, value, episode)
        writers[0].flush()

    return write
