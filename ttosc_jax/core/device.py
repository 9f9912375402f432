"""The device at hand, and the path that the solvers and the training step take on it.

- `cpu` packs its work into chunks that fit the cache, and loops over those.
- `xla` is for any accelerator. It does all work at once, in few launches.
- `kernel` is `xla` with P4-j in one Pallas kernel, for NVIDIA's cards.

Any path runs on any device, which is how a CPU tests the other two. It interprets the kernel.
"""

import contextlib
import os
from collections.abc import Iterator
from typing import Any

import jax

from ttosc_jax.core.errors import check_choice

PATHS = ("cpu", "xla", "kernel")
VARIABLE = "TTOSC_PATH"
# `with chosen_path("xla"):` overrides the variable. `jax.jit` keeps each path's traces apart.
chosen_path: Any = jax.make_user_context(None)


def device() -> Any:
    """The one on which a computation runs unless its arguments lie elsewhere."""
    default = jax.default_device.value
    return jax.local_devices(backend=default)[0] if isinstance(default, str | None) else default


def path() -> str:
    if chosen := chosen_path.value or os.getenv(VARIABLE):
        check_choice(VARIABLE, chosen, PATHS)
        return chosen
    if device().platform == "cpu":
        return "cpu"
    return "kernel" if "cuda" in device().client.platform_version.lower() else "xla"


def on_cpu() -> bool:
    """Whether the CPU's path is taken."""
    return path() == "cpu"


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """Compute on the host's CPU, unless `JAX_PLATFORMS` leaves that out."""
    platforms = jax.config.values["jax_platforms"] or "cpu"
    moves = device().platform != "cpu" and "cpu" in platforms
    with jax.default_device(
        jax.local_devices(backend="cpu")[0] if moves else jax.default_device.value
    ):
        yield
