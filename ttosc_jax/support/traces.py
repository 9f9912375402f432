"""A store on disk for traces, which are the programs that JAX records from Python functions.

JAX's cache keeps compiled programs, but finds them by their text, so each start traces them again.
That is most of a small job. A command therefore keeps each trace too, as `jax.export` writes it.
Without that, `plan --example` takes about a sixth longer from a warm cache.
"""

import contextlib
import functools
import hashlib
import inspect
import json
import os
import sys
import zlib
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from ttosc_jax.core.device import device
from ttosc_jax.core.device import path as device_path
from ttosc_jax.support import files

TRACED_BY = ("jax", "jaxlib", "jaxopt", "flax", "numpy")
# Beyond this, the traces that were written longest ago are removed.
MOST_BYTES = 2**27

_folder: Path | None = None
_first_code = ""  # as the command found it


def keep_traces(folder: Path | None) -> None:
    """For commands only: a program that imports the package may change its code in memory."""
    global _folder, _first_code
    _folder, _first_code = folder, _code() if folder else ""


def are_kept() -> bool:
    return _folder is not None


def through_store(function: Any, arguments: Any, static: dict[str, Any]) -> Any:
    if _folder is None or jax.config.values["jax_disable_jit"]:
        return function(*arguments, **static)
    leaves, form = jax.tree.flatten(arguments)
    settings = {name: x for name, x in jax.config.values.items() if "cache" not in name}
    named = [
        (n, (x.__module__, x.__qualname__) if inspect.isroutine(x) else x)
        for n, x in static.items()
    ]
    facts = (function.__module__, function.__qualname__, named, form, [*map(jax.typeof, leaves)])
    text = repr((_first_code, device().device_kind, device_path(), settings, facts))
    if " at 0x" in text:  # an argument holds an object that has no lasting name
        return function(*arguments, **static)
    path = _folder / hashlib.sha256(text.encode()).hexdigest()
    if not (found := _read(path)):
        forms = []

        @functools.wraps(function)
        def flat(*leaves: Any) -> list[Any]:
            result = function(*jax.tree.unflatten(form, leaves), **static)
            forms.append(_described(result))
            return jax.tree.leaves(result)

        platforms = ["cpu"] if device().platform == "cpu" else None  # also beside an accelerator
        exported = jax.export.export(jax.jit(flat), platforms=platforms)(
            *map(jax.ShapeDtypeStruct.like, leaves)
        )
        found = exported, forms[0]
        if _code() == _first_code:  # after an edit, nobody knows which code was traced
            _write(path, *found)
    return _rebuilt(found[1], iter(found[0].call(*leaves)))


def _code() -> str:
    """A digest of all that decides a trace, besides its arguments and JAX's settings."""
    found = ((path, path.stat()) for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return _digest(*((path, x.st_size, x.st_mtime_ns) for path, x in found))


@functools.lru_cache(1)
def _digest(*sources: tuple[Path, int, int]) -> str:
    """The files are read again only when a size or a time has changed."""
    digest = hashlib.sha256(repr([metadata.version(name) for name in TRACED_BY]).encode())
    for path, *_ in sources:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _described(tree: Any) -> Any:
    """Arrays and None within tuples, named tuples, lists and dicts, for JSON."""
    if isinstance(tree, dict):
        return {name: _described(tree[name]) for name in sorted(tree)}
    if isinstance(tree, tuple | list):
        return [type(tree).__module__, type(tree).__name__, [*map(_described, tree)]]
    assert tree is None or jax.tree_util.all_leaves([tree]), f"cannot store {type(tree)}"
    return None if tree is None else 0


def _rebuilt(form: Any, leaves: Any) -> Any:
    if isinstance(form, dict):
        return {name: _rebuilt(part, leaves) for name, part in form.items()}
    if not isinstance(form, list):
        return None if form is None else next(leaves)
    kind, parts = vars(sys.modules[form[0]])[form[1]], [_rebuilt(x, leaves) for x in form[2]]
    # This runs no constructor of the named type, and refuses any type that is no tuple.
    return parts if kind is list else tuple.__new__(kind, parts)


def _read(path: Path) -> tuple[Any, Any] | None:
    # zlib's checksum finds a damaged file, which then only costs time.
    with contextlib.suppress(OSError, zlib.error):
        form, _, program = zlib.decompress(path.read_bytes()).partition(b"\n")
        return jax.export.deserialize(bytearray(program)), json.loads(form)
    return None


def _write(path: Path, exported: Any, form: Any) -> None:
    with contextlib.suppress(OSError):
        path.parent.mkdir(exist_ok=True)
        content = json.dumps(form).encode() + b"\n" + exported.serialize()
        files.write_whole(path, zlib.compress(content, 1))
        room = MOST_BYTES
        for entry in sorted(os.scandir(path.parent), key=lambda x: -x.stat().st_mtime):
            if (room := room - entry.stat().st_size) < 0:
                os.unlink(entry)
