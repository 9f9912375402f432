"""The training step, compiled for an H100 on a machine without one. Nothing here runs it."""

import os
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding

from ttosc_jax.config.whole import Config
from ttosc_jax.core.device import VARIABLE, chosen_path
from ttosc_jax.core.errors import InputError
from ttosc_jax.core.state import AXIS, TrainState
from ttosc_jax.routing import choice
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.studies.benchmarks.fresh import in_fresh_process
from ttosc_jax.studies.benchmarks.launches import described
from ttosc_jax.studies.benchmarks.timing import installed
from ttosc_jax.training.trainer import COPIED, STATE_SPEC, episode_step

# A folder with JAX's CUDA plugin. Installed beside JAX, it would look for a GPU at each start.
PLUGIN_VARIABLE = "TTOSC_CUDA_PLUGIN"
GROWTH = 16
# XLA's GpuTargetConfigProto, as text.
H100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 registers_per_core_limit: 65536 registers_per_block_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98 l2_cache_size: 52428800
  memory_bandwidth: 3350000000000 device_memory_size: 80000000000
  cuda_compute_capability { major: 9 }
}
platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3"
dnn_version_info { major: 9 minor: 8 } runtime_version { major: 13 }
"""


def has_plugin() -> bool:
    return bool(os.getenv(PLUGIN_VARIABLE)) or any(
        installed(f"jax_cuda{version}_plugin") for version in (12, 13)
    )


def measure(config: Config) -> dict[str, Any]:
    """By the number of environments: the config's, and `GROWTH` times as many."""
    return with_plugin(_at_both_sizes, config)


def with_plugin(function: Callable[[Config], Any], config: Config) -> Any:
    """`function(config)`, in a new process that can compile for `h100()`."""
    if not has_plugin():
        wanted = " ".join(f"jax-cuda13-{part}=={jax.__version__}" for part in ("pjrt", "plugin"))
        raise InputError(
            f"Compiling for a GPU needs JAX's CUDA plugin. Run `pip install --no-deps --target "
            f"DIR {wanted}`, and set {PLUGIN_VARIABLE}=DIR."
        )
    folders = filter(None, map(os.getenv, (PLUGIN_VARIABLE, "PYTHONPATH")))
    variables = {"PYTHONPATH": os.pathsep.join(folders), "XLA_FLAGS": "", "JAX_PLATFORMS": "cpu"}
    variables |= {"JAX_NUM_CPU_DEVICES": "1", "JAX_DISABLE_MOST_OPTIMIZATIONS": "0"}
    return in_fresh_process(function, config, variables=variables)


def _at_both_sizes(config: Config) -> dict[str, Any]:
    sizes = (config.num_envs, GROWTH * config.num_envs)
    return {str(size): compiled_step(config.replace(num_envs=size)) for size in sizes}


def h100() -> Mesh:
    """Only for a process that has the plugin, and one CPU device."""
    devices = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    return Mesh(np.array(devices.devices), (AXIS,))


def compiled_step(config: Config) -> dict[str, Any]:
    mesh, trainer = h100(), trainer_of(build_world(config))

    def shapes(tree: Any, spec: Any) -> Any:
        sharding = NamedSharding(mesh, spec)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), tree
        )

    state = TrainState(*map(shapes, trainer.initial_state(), STATE_SPEC))
    given = shapes(trainer.constants, COPIED)
    # The kernel's trial needs a card. It would fail on a JAX that cannot lower the kernel.
    fault = None if jax.__version_info__ >= (0, 11) else "JAX is too old"
    with (
        chosen_path(os.getenv(VARIABLE) or "kernel"),
        mock.patch.object(choice, "_fault", lambda *_: fault),
    ):
        step = episode_step(trainer.sizes, mesh, trainer.many_cells)
        program = step.lower(*given, state).compile()
    return described(program, trainer.env.frames)
