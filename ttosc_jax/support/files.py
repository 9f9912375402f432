"""Writing that a crash cannot leave half done, and reading that names what is damaged."""

import contextlib
import itertools
import json
import os
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ttosc_jax.support.errors import InputError, check_format

UNFINISHED = ".unfinished-"
PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A user's path, in which only a leading `~` means anything, and only if no file has it."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A path must be text or a Path, got {type(path).__name__}.")
    return Path(path if os.path.lexists(path) else os.path.expanduser(path))


def free_path(out: PathLike | None, kind: str) -> Path:
    """`out`, which must hold nothing; without it, a new name under `runs/`."""
    if out is not None:
        return check_free(as_path(out))
    stem = f"runs/{kind}-{time.strftime('%Y%m%d-%H%M%S')}"
    names = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
    return Path(next(name for name in names if not os.path.lexists(name)))


def unfinished_name(path: Path) -> Path:
    """Where to build `path` before it is renamed into place."""
    return path.with_name(f"{UNFINISHED}{uuid.uuid4().hex}")


def write_whole(path: Path, content: bytes | str) -> None:
    """`path` holds either its old content or all of the new."""
    draft = unfinished_name(path)
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_json(path: Path, document: dict[str, Any]) -> None:
    write_whole(path, json.dumps(document, indent=1, allow_nan=False) + "\n")


def read_json(path: Path, newest_format: int) -> dict[str, Any]:
    with reading(path):
        document = json.loads(path.read_bytes())
        found = document.pop("format")
    check_format(path, found, newest_format)
    return {"format": found, **document}


@contextlib.contextmanager
def reading(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except KeyError as error:
        raise InputError(f"{path} is damaged: it lacks {error}.") from None
    except Exception as error:  # JSON, zip and NumPy each have their own errors for bad bytes
        raise InputError(f"{path} is damaged: {error}") from None


def check_free(path: Path) -> Path:
    """Refuse a place that holds anything already."""
    real = Path(os.path.realpath(path))  # `new/../old` exists only once `new` has been made
    if (os.path.lexists(path) or real.exists()) and (not real.is_dir() or any(real.iterdir())):
        hint = f", or continue with --resume {path}" if (path / "config.toml").exists() else ""
        raise InputError(f"{path} exists, and is never overwritten. Choose another --out{hint}.")
    return path


def new_folder(path: Path) -> Path:
    check_free(path).mkdir(parents=True, exist_ok=True)
    return path
