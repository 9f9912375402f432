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
    with contextlib.suppress(OSError, ImportError):
        _mend(Path(folder))


def about_processor(*keys: str) -> str:
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        return next(line for line in lines if line.startswith(keys))
    return platform.processor()


def _mend(folder: Path) -> None:
    """Check the entries written since the last call.

    JAX never replaces one that a failed write cut short, and stores nothing more once any entry
    lacks the file with its time of use.
    """
    from jax._src.compilation_cache import decompress_executable

    stamp = folder / ".checked"
    with filelock.FileLock(folder / ".lockfile", timeout=10):
        since = stamp.stat().st_mtime if stamp.exists() else 0
        for entry in filter(None, map(ENTRY.fullmatch, os.listdir(folder))):
            program, used = folder / entry[0], folder / f"{entry[1]}-atime"
            if program.stat().st_mtime >= since or not used.exists():
                try:
                    decompress_executable(program.read_bytes())
                    used.touch()
                except Exception:  # zlib and zstd each have their own error
                    program.unlink()
        stamp.touch()
