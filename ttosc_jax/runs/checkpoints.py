"""Orbax checkpoints: named arrays with a format and a checksum, one folder for each episode."""

import os
import re
import shutil
import uuid
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ttosc_jax.errors import InputError, check_format
from ttosc_jax.runs.files import unfinished_name

FORMAT = 1
KEPT = 3

Arrays = dict[str, np.ndarray]


def named(tree: Any, prefix: str = "") -> Arrays:
    """The leaves of `tree` under names such as `learning.adam.count`."""
    return {
        prefix + jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def fill(template: Any, arrays: Arrays, run: Path, prefix: str = "") -> Any:
    """The inverse of `named`, for a tree with the shapes of `template`."""
    wanted = named(template, prefix)
    for name, leaf in wanted.items():
        if name not in arrays or arrays[name].shape != leaf.shape:
            found = list(arrays[name].shape) if name in arrays else "nothing"
            raise InputError(
                f"The checkpoint in {run} does not match its config.toml: {name} should have "
                f"shape {list(leaf.shape)}, but it holds {found}. Was the config edited?"
            )
    return jax.tree.unflatten(jax.tree.structure(template), [arrays[name] for name in wanted])


def save(run: Path, episode: int, arrays: Arrays) -> None:
    """Older checkpoints go only once the new one is whole."""
    path = (run / "checkpoints" / f"{episode:06}").absolute()
    draft = unfinished_name(path)
    marks = {"format": np.array(FORMAT), "checksum": np.array(_checksum(arrays))}
    try:
        draft.mkdir(parents=True)
        with _checkpointer() as checkpointer:
            checkpointer.save(draft / "state", arrays | marks)
        (draft / "state").rename(path)
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
        found = re.search(r"os_error_code='(\d+)'", str(error))
        code = int(found[1]) if found else getattr(error, "errno", None)
        raise OSError(code, os.strerror(code) if code else str(error)[:200], str(path)) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    for old in _newest_first(run)[KEPT:]:
        shutil.rmtree(old.rename(unfinished_name(old)))


def load(run: Path, warn: Callable[[str], None], *, set_aside: bool = False) -> Arrays | None:
    """The newest checkpoint that is whole. With `set_aside`, damaged ones free their names."""
    for path in _newest_first(run):
        try:
            with _checkpointer() as checkpointer:
                arrays = {k: np.asarray(v) for k, v in checkpointer.restore(path).items()}
            found, checksum = int(arrays.pop("format")), int(arrays.pop("checksum"))
        except MemoryError:
            raise
        except Exception:  # Orbax has no one error for damage
            whole = False
        else:
            check_format(path, found, FORMAT)
            whole = checksum == _checksum(arrays)
        if whole:
            return arrays
        warn(f"The checkpoint {path} is damaged. Going back to the one before it, if any.")
        if set_aside:
            path.rename(path.with_name(f"{path.name}.damaged-{uuid.uuid4().hex[:6]}"))
    return None


def _newest_first(run: Path) -> list[Path]:
    paths = (path for path in (run / "checkpoints").absolute().glob("*") if path.name.isdecimal())
    return sorted(paths, key=lambda path: -int(path.name))


def _checksum(arrays: Arrays) -> int:
    checksum = 0
    for name in sorted(arrays):
        checksum = zlib.crc32(np.ascontiguousarray(arrays[name]).data, checksum)
    return checksum


def _checkpointer() -> Any:
    import orbax.checkpoint as ocp  # takes seconds, which a new run should not wait for

    # The state is gathered beforehand, so each process reads or writes on its own.
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
