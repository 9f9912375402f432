"""What a benchmark ran on."""

import importlib.metadata
import platform
from typing import Any

import jax

from ttosc_jax.studies.benchmarks.timing import installed
from ttosc_jax.support.cache import about_processor
from ttosc_jax.support.runtime import usable_cores

PEERS = ("daqp", "cvxpy", "piqp", "pyscipopt", "torch")


def describe() -> dict[str, Any]:
    processor = about_processor("model name").rpartition(":")[2].strip() or platform.machine()
    packages = filter(installed, ("jax", "flax", "jaxopt", *PEERS))
    return {
        "processor": processor,
        "cores": usable_cores(),
        "devices": [device.device_kind for device in jax.devices()],
        "python": platform.python_version(),
        "packages": {name: importlib.metadata.version(name) for name in packages},
    }
