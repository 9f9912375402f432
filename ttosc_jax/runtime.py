"""Process-wide JAX settings that make training fast. The commands apply them; imports do not."""

import contextlib
import os
import platform
import zlib
from pathlib import Path

import jax

from ttosc_jax.errors import InputError, check_count

# Each device keeps a copy of the weights and joins every update, so more stop paying.
MOST_CPU_DEVICES = 8
CACHE_BYTES = 2**30


def configure_jax(cpu_devices: int | None = None, *, cache: bool = True) -> None:
    """Give each CPU core a device, and keep compiled programs on disk. Call it before using JAX.

    What JAX's own environment variables or config have set stays as it is.
    """
    if cpu_devices is not None:
        check_count("cpu_devices", cpu_devices)
    elif jax.config.values["jax_num_cpu_devices"] < 0 and "device_count" not in os.getenv(
        "XLA_FLAGS", ""
    ):
        # A power of two divides the usual numbers of environments.
        cpu_devices = min(2 ** (usable_cores().bit_length() - 1), MOST_CPU_DEVICES)
    if cpu_devices is not None:
        try:
            jax.config.update("jax_num_cpu_devices", cpu_devices)
        except RuntimeError:
            raise InputError("Call configure_jax before the first JAX computation.") from None
    if cache:
        _use_cache()


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError):  # no container, or no quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores or 1, quota // period)
    return cores or 1


def _use_cache() -> None:
    if jax.config.values["jax_compilation_cache_dir"] is None:
        try:
            home = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache")
            path = home / "ttosc_jax" / _processor_name()
            path.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):  # no home to write in: compile every time
            return
        jax.config.update("jax_compilation_cache_dir", str(path))
        jax.config.update("jax_compilation_cache_max_size", CACHE_BYTES)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _processor_name() -> str:
    """Machines that share a home folder must not share code for instructions that one lacks."""
    features = platform.processor()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        features = next(line for line in lines if line.startswith(("flags", "Features")))
    return f"{platform.machine()}-{zlib.crc32(features.encode()):08x}"
