"""Orbax checkpoints: named arrays and a manifest of their files, one folder for each episode.

With several processes, each writes the replay of its own environments as a part beside those.
"""

import contextlib
import io
import json
import logging
import os
import re
import shutil
import sys
import tempfile
import uuid
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ttosc_jax.core.errors import InputError, check_format
from ttosc_jax.support.files import reading, unfinished_name, write_json, write_whole

# Only a checkpoint with parts needs the second.
FORMAT, FORMAT_WITH_PARTS = 1, 2
PART = re.compile(r"envs-(\d+)-(\d+)\.npz")
KEPT = 3
MANIFEST = "manifest.json"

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
                f"The checkpoint in {run} does not match its config.toml or your code: {name} "
                f"should have shape {list(leaf.shape)}, but it holds {found}."
            )
    return jax.tree.unflatten(jax.tree.structure(template), [arrays[name] for name in wanted])


def check_finite(weights: Any, run: Path) -> None:
    if not all(np.isfinite(x).all() for x in jax.tree.leaves(weights)):
        raise InputError(
            f"Training diverged: the newest checkpoint in {run} has weights that are not finite. "
            "Delete it to go back to the one before, or train again with a lower --learning-rate."
        )


def save_part(folder: Path, envs: range, arrays: Arrays) -> None:
    """Of `arrays` [rows, environments, ...]."""
    np.savez(content := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    write_whole(folder / _part_name(envs), content.getvalue())


def _part_name(envs: range) -> str:
    return f"envs-{envs.start}-{envs.stop}.npz"


def save(
    run: Path, episode: int, arrays: Arrays, parts: tuple[Path, Sequence[range]] | None = None
) -> None:
    """The folder of `parts` is used up. Older checkpoints go only once the new one is whole."""
    path = run / "checkpoints" / f"{episode:06}"
    draft = unfinished_name(path)
    try:
        draft.mkdir(parents=True)
        with _plain(draft, writing=True) as alias, _quietly(), _checkpointer() as checkpointer:
            checkpointer.save(alias / "state", arrays)
            if checkpointer.metadata(alias / "state").item_metadata.keys() != arrays.keys():
                raise OSError("The checkpoint did not arrive")
        if parts:
            # By name, since a shared disk may not yet list what another host wrote.
            for name in map(_part_name, parts[1]):
                (parts[0] / name).rename(draft / "state" / name)
            parts[0].rmdir()
        written = (file for file in sorted((draft / "state").rglob("*")) if file.is_file())
        sums = {file.relative_to(draft / "state").as_posix(): _checksum(file) for file in written}
        version = FORMAT_WITH_PARTS if parts else FORMAT
        write_json(draft / "state" / MANIFEST, {"format": version, "crc32": sums})
        (draft / "state").rename(path)
    except (OSError, ValueError) as error:  # TensorStore reports a full disk as a ValueError
        found = re.search(r"os_error_code='(\d+)'", str(error))
        code = int(found[1]) if found else getattr(error, "errno", None)
        raise OSError(code, os.strerror(code) if code else str(error)[:200], str(path)) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)
    for old in _newest_first(run)[KEPT:]:
        shutil.rmtree(old.rename(unfinished_name(old)))


def load(
    run: Path,
    warn: Callable[[str], None],
    *,
    set_aside: bool = False,
    envs: Sequence[range] | None = None,
) -> Arrays | None:
    """The newest checkpoint that is whole. With `set_aside`, damaged ones free their names.

    With `envs`, the replay of other environments may be left as zeros, which take no memory.
    """
    for path in _newest_first(run):
        if names := _whole_files(path):
            with reading(path), _plain(path) as alias, _checkpointer() as checkpointer:
                arrays = {name: np.asarray(x) for name, x in checkpointer.restore(alias).items()}
                return arrays | _joined_parts(path, names, envs)
        warn(f"The checkpoint {path} is damaged. Going back to the one before it, if any.")
        if set_aside:
            path.rename(path.with_name(f"{path.name}.damaged-{uuid.uuid4().hex[:6]}"))
    return None


def _joined_parts(path: Path, names: list[str], envs: Sequence[range] | None) -> Arrays:
    parts = [(x[0], int(x[1]), int(x[2])) for x in map(PART.fullmatch, names) if x]
    count, arrays = max((stop for *_, stop in parts), default=0), Arrays()
    for name, start, stop in parts:
        if envs is None or any(span.start < stop and start < span.stop for span in envs):
            with np.load(path / name) as stored:
                for key, part in stored.items():
                    if key not in arrays:
                        arrays[key] = np.zeros((len(part), count, *part.shape[2:]), part.dtype)
                    arrays[key][:, start:stop] = part
    return arrays


def _newest_first(run: Path) -> list[Path]:
    paths = (path for path in (run / "checkpoints").glob("*") if path.name.isdecimal())
    return sorted(paths, key=lambda path: -int(path.name))


def _whole_files(path: Path) -> list[str]:
    """None if any is damaged. Orbax must not find that out: its threads print tracebacks."""
    try:
        manifest = json.loads((path / MANIFEST).read_bytes())
        check_format(path, manifest["format"], FORMAT_WITH_PARTS)
        sums = manifest["crc32"]
        return [*sums] * all(_checksum(path / name) == crc for name, crc in sums.items())
    except (InputError, PermissionError):
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError):
        return []


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            checksum = zlib.crc32(block, checksum)
    return checksum


@contextlib.contextmanager
def _plain(folder: Path, *, writing: bool = False) -> Iterator[Path]:
    """`folder`, or a copy if Orbax would not take its name as it is, as with patterns and `..`."""
    real = folder.resolve()
    if re.fullmatch(r"[\w/:~ .-]+", real.as_posix()) and ".__" not in str(real):
        yield real
        return
    with tempfile.TemporaryDirectory() as scratch:
        yield shutil.copytree(real, Path(scratch, "run"))
        if writing:
            shutil.move(Path(scratch, "run", "state"), real)


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Each of Orbax's threads would log the traceback of an error that is raised anyway."""
    loggers = [*map(logging.getLogger, ("absl", "asyncio", "concurrent.futures"))]

    def drop(_: logging.LogRecord) -> bool:
        return False

    for logger in loggers:
        logger.addFilter(drop)
    # TensorStore's other writes would then report that their event loop is closed.
    usual = sys.unraisablehook
    sys.unraisablehook = lambda x: None if "loop is closed" in str(x.exc_value) else usual(x)
    yield
    # After an error they go on for a while, so then the filters stay.
    sys.unraisablehook = usual
    for logger in loggers:
        logger.removeFilter(drop)


def load_library() -> Any:
    import orbax.checkpoint  # takes a second, which a new run should not wait for

    return orbax.checkpoint


def _checkpointer() -> Any:
    ocp = load_library()
    # Orbax gets only what every process holds whole, so each reads or writes on its own.
    me = jax.process_index()
    alone = ocp.options.MultiprocessingOptions(primary_host=me, active_processes={me})
    handler = ocp.PyTreeCheckpointHandler(multiprocessing_options=alone)
    return ocp.Checkpointer(handler, multiprocessing_options=alone)
