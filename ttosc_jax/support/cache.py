"""JAX's cache of compiled programs: where it is, its limits, and removing damaged entries."""

import contextlib
import os
import platform
import re
import zlib
from pathlib import Path

import filelock
import jax

# Each setting with JAX's default and ours. A value that the user chose stays.
LIMITS = {
    "jax_compilation_cache_max_size": (-1, 2**30),
    "jax_persistent_cache_min_compile_time_secs": (1, 0.1),
}
ENTRY = re.compile(r"(.*-[0-9a-f]{64})-cache")


def traces_folder() -> Path | None:
    """Beside the compiled programs, if those are kept on this machine."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    return Path(folder, "traces") if folder and "://" not in folder else None


def use_cache() -> None:
    if (folder := jax.config.values["jax_compilation_cache_dir"]) is None:
        try:
            home = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache")
            # Machines that share a home must not share code for instructions that one lacks.
            features = zlib.crc32(about_processor("flags", "Features").encode())
            folder = str(home / "ttosc_jax" / f"{platform.machine()}-{features:08x}")
            os.makedirs(folder, exist_ok=True)
        except (OSError, RuntimeError):  # no home to write in: compile every time
            return
        jax.config.update("jax_compilation_cache_dir", folder)
    if not folder or "://" in folder:  # switched off, or a bucket with rules of its own
        return
    for name, (default, ours) in LIMITS.items():
        if jax.config.values[name] == default and name.upper() not in os.environ:
            jax.config.update(name, ours)
    # A cache that cannot be mended only costs time.
    with contextlib.suppress(OSError):
        if jax.config.values["jax_compilation_cache_max_size"] != -1:  # or JAX notes no times
            _mend(Path(folder))


def about_processor(*keys: str) -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(keys))
    return platform.processor()


def _mend(folder: Path) -> None:
    """Remove the entries whose write was cut short, and which so lack their time of use.

    JAX never replaces one, and stores nothing more while there is any.
    """
    with filelock.FileLock(folder / ".lockfile", timeout=10):
        for entry in filter(None, map(ENTRY.fullmatch, os.listdir(folder))):
            if not (folder / f"{entry[1]}-atime").exists():
                (folder / entry[0]).unlink()
