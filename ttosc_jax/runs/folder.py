"""What a run was started with: its config, its network, and its binned log.

With these in the folder, a run needs neither the original log nor today's defaults.
"""

import contextlib
import io
import itertools
import json
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path

import filelock
import numpy as np

from ttosc_jax.config import Config
from ttosc_jax.config_file import config_toml, load_config
from ttosc_jax.data.trace import Trace
from ttosc_jax.errors import InputError, check_format
from ttosc_jax.model.network import FIELDS, Network
from ttosc_jax.runs import files
from ttosc_jax.world import World

NETWORK_FORMAT = LOG_FORMAT = 1


def default_path(algorithm: str) -> Path:
    stem = f"runs/{algorithm}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
    return Path(next(name for name in names if not os.path.lexists(name)))


def create(path: Path, world: World) -> None:
    """The folder appears whole, so a run can be resumed from the moment it exists."""
    files.check_free(path)
    if path.is_dir():  # it may be a mount point or the working directory, so it stays
        _write_inputs(path, world)
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = files.unfinished_name(path)
    try:
        draft.mkdir()
        _write_inputs(draft, world)
        draft.rename(path)
    except OSError as error:
        files.check_free(path)
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


@contextlib.contextmanager
def locked(path: Path) -> Iterator[None]:
    """One writer at a time. The lock ends with its process, so no crash leaves it behind."""
    lock = filelock.FileLock(path / ".lock", blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another process is working in {path}.") from None
    try:
        for leftover in list(path.glob(f"**/{files.UNFINISHED}*")):
            shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink(missing_ok=True)
        yield
    finally:
        lock.release()


def read_config(path: Path) -> Config:
    if not (path / "config.toml").is_file():
        cause = "it has no config.toml" if path.is_dir() else "there is no such folder"
        raise InputError(f"{path} is not a run: {cause}.")
    return load_config(path / "config.toml")


def write_config(path: Path, config: Config) -> None:
    files.write_whole(path / "config.toml", config_toml(config))


def read_network(path: Path) -> tuple[Network, tuple[str, ...], tuple[str, ...]]:
    """The network, and the names of its cells and services."""
    document = files.read_json(path / "network.json", NETWORK_FORMAT)
    with files.reading(path / "network.json"):
        network = Network(**{name: document[name] for name in FIELDS})
        return network, tuple(document["cells"]), tuple(document["services"])


def read_log(path: Path, config: Config) -> Trace | None:
    if config.log.trace is None:
        return None
    _, cells, services = read_network(path)
    file = path / "log.npz"
    with files.reading(file), file.open("rb") as raw, np.load(raw) as stored:
        found, dropped = int(stored["format"]), json.loads(str(stored["dropped"]))
        trace = Trace(stored["counts"], stored["stretches"], cells, services, dropped)
    check_format(file, found, LOG_FORMAT)
    return trace


def _write_inputs(path: Path, world: World) -> None:
    # JSON has no infinity or NaN, which a link's rate and the ignored diagonal may be.
    arrays = {name: np.nan_to_num(getattr(world.network, name), posinf=1e30) for name in FIELDS}
    names = {"format": NETWORK_FORMAT, "cells": world.cells, "services": world.services}
    files.write_json(path / "network.json", names | {k: v.tolist() for k, v in arrays.items()})
    if trace := world.trace:
        content = io.BytesIO()
        np.savez_compressed(
            content,
            format=LOG_FORMAT,
            counts=trace.counts,
            stretches=trace.stretches,
            dropped=json.dumps(trace.dropped),
        )
        files.write_whole(path / "log.npz", content.getvalue())
    write_config(path, world.config)
