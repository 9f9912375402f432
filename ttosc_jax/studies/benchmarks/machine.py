"""What a benchmark ran on."""

import importlib.metadata
import platform
import sys
from pathlib import Path
from typing import Any

import jax
import psutil

from ttosc_jax.core.device import device
from ttosc_jax.studies.benchmarks.timing import installed
from ttosc_jax.support.cache import about_processor
from ttosc_jax.support.runtime import usable_cores

PEERS = ("daqp", "cvxpy", "piqp", "qpax", "pyscipopt", "torch")


def describe() -> dict[str, Any]:
    processor = about_processor("model name").rpartition(":")[2].strip() or platform.machine()
    packages = filter(installed, ("jax", "flax", "jaxopt", *PEERS))
    return {
        "processor": processor,
        "cores": usable_cores(),
        "devices": [each.device_kind for each in jax.devices()],
        "python": platform.python_version(),
        "packages": {name: importlib.metadata.version(name) for name in packages},
    }


def peak_bytes() -> int:
    """The most that this process has held on its accelerator, or else on the host."""
    if peak := (device().memory_stats() or {}).get("peak_bytes_in_use"):
        return peak
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    if sys.platform == "linux":  # getrusage would count the parent's memory at the fork
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
