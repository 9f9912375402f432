"""Writing that a crash cannot leave half done, and reading that names what is damaged."""

import contextlib
import contextvars
import itertools
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ttosc_jax.core.errors import InputError, check_format

UNFINISHED = ".unfinished-"
PathLike = str | os.PathLike[str]
# The files that wait to be moved into place, with their places.
_drafts = contextvars.ContextVar[dict[Path, Path]]("drafts")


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


@contextlib.contextmanager
def errors_at(path: Path) -> Iterator[None]:
    """Errors of the file system name `path`, and not the draft that stands in for it."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None


def write_whole(path: Path, content: bytes | str) -> None:
    """`path` holds either its old content or all of the new."""
    with together(), errors_at(path):
        _drafts.get()[draft := unfinished_name(path)] = path
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())


@contextlib.contextmanager
def together() -> Iterator[None]:
    """The files that are written within take their places at the end, or else none does."""
    if _drafts.get(None) is not None:
        yield
        return
    token = _drafts.set(drafts := dict[Path, Path]())
    try:
        yield
        for draft, path in drafts.items():
            with errors_at(path):
                draft.replace(path)
    finally:
        _drafts.reset(token)
        for draft in drafts:
            with contextlib.suppress(OSError):
                draft.unlink()


@contextlib.contextmanager
def whole_folder(path: Path) -> Iterator[Path]:
    """Gives a folder to fill, which then becomes the new or empty `path`, or else is gone."""
    # One that exists may be a mount point or the working directory, so it stays.
    stays = check_free(path).is_dir()
    draft = unfinished_name(path / "x" if stays else Path(os.path.realpath(path)))
    try:
        draft.mkdir(parents=True)
        yield draft
        if stays:
            for other in set(check_free(path).iterdir()) - {draft}:
                shutil.rmtree(other, ignore_errors=True)
            for entry in list(draft.iterdir()):
                entry.rename(path / entry.name)
        else:
            check_free(path).parent.mkdir(parents=True, exist_ok=True)
            draft.rename(path)
    except OSError as error:
        if UNFINISHED not in str(error.filename or ""):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        shutil.rmtree(draft, ignore_errors=True)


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
    # A command that was killed may have left its draft.
    is_empty = real.is_dir() and all(x.name.startswith(UNFINISHED) for x in real.iterdir())
    if (os.path.lexists(path) or real.exists()) and not is_empty:
        hint = f", or continue with --resume {path}" if (path / "config.toml").exists() else ""
        raise InputError(f"{path} exists, and is never overwritten. Choose another --out{hint}.")
    return path
