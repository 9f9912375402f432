"""What a benchmark ran on."""

import contextlib
import importlib.metadata
import platform
from typing import Any

import jax

from ttosc_jax.benchmarks.timing import installed
from ttosc_jax.runtime import usable_cores

PEERS = ("daqp", "cvxpy", "torch")


def describe() -> dict[str, Any]:
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(x for x in lines if x.startswith("model name")).split(":")[1].strip()
    packages = filter(installed, ("jax", "flax", "jaxopt", *PEERS))
    return {
        "processor": processor,
        "cores": usable_cores(),
        "devices": [device.device_kind for device in jax.devices()],
        "python": platform.python_version(),
        "packages": {name: importlib.metadata.version(name) for name in packages},
    }
