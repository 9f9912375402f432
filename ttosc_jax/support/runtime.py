"""Process-wide JAX settings. The commands apply them; imports do not."""

import contextlib
import contextvars
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from ttosc_jax.core.errors import InputError, check_count
from ttosc_jax.support.cache import use_cache

# Each device keeps a copy of the weights and joins every update, so more stop paying.
MOST_CPU_DEVICES = 8
# Stored runs and held-out demand depend on these, so they hold whatever the user has set.
NUMERICS: dict[Any, Any] = {
    jax.enable_x64: False,
    jax.default_prng_impl: "threefry2x32",
    jax.threefry_partitionable: True,
    jax.numpy_rank_promotion: "allow",
    jax.numpy_dtype_promotion: "standard",
}
_outside: contextvars.ContextVar[dict[Any, Any]] = contextvars.ContextVar("outside")


def configure_jax(cpu_devices: int | None = None, *, cache: bool = True) -> None:
    """Set JAX up as the commands do. Call it before the first JAX computation.

    `cpu_devices` is the number of CPU devices that share training: by default one for each core,
    rounded down to a power of two and at most 8. With `cache`, compiled programs are kept on disk.
    What JAX's environment variables or config have set stays as it is.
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
        use_cache()


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with contextlib.suppress(OSError, ValueError):  # no container, or no quota
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores or 1, quota // period)
    return cores or 1


@contextlib.contextmanager
def numerics(*, users: bool = False) -> Iterator[None]:
    """JAX's default numerics for a whole job. Within one, `users` restores the caller's."""
    present = {setting: setting.value for setting in NUMERICS}
    with contextlib.ExitStack() as stack:
        stack.callback(_outside.reset, _outside.set(_outside.get(present)))
        for setting, value in (_outside.get() if users else NUMERICS).items():
            stack.enter_context(setting(value))
        yield
