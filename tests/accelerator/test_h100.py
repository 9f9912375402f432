"""What XLA, Mosaic and NVIDIA's assembler make of our programs for an H100. Nothing runs on one."""

from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import ttosc_jax as tt
from ttosc_jax.core.device import chosen_path
from ttosc_jax.routing import choice
from ttosc_jax.routing.scheduler import route
from ttosc_jax.runs.memory import estimate_bytes
from ttosc_jax.studies.benchmarks import gpu, report
from ttosc_jax.studies.benchmarks.launches import launches

compiles = pytest.mark.skipif(
    not gpu.has_plugin() or jax.__version_info__ < (0, 11),
    reason=f"needs JAX 0.11 or newer, and its CUDA plugin in {gpu.PLUGIN_VARIABLE}",
)
PROGRAM = """
%fused (x: f32[]) -> f32[] {
  ROOT %sum = f32[] add(%x, %x)
}
%turn (x: f32[]) -> f32[] {
  %x = f32[] parameter(0)
  %a = (f32[2]{0}, s32[]) fusion(%x), kind=kLoop, calls=%fused
  ROOT %b = f32[2]{0} get-tuple-element(%a), index=0
}
%test (x: f32[]) -> pred[] {
  ROOT %c = pred[] fusion(%x), kind=kLoop, calls=%fused
}
%frame (x: f32[]) -> f32[] {
  %d = f32[2]{0} custom-call(%x), custom_call_target="mosaic_gpu_v2"
  %e = f32[] conditional(%x), branch_computations={%turn}
  ROOT %f = (f32[]) while(%x), condition=%test, body=%turn
}
ENTRY %main (x: f32[]) -> f32[] {
  %g = f32[] copy(%x)
  ROOT %h = (f32[]) while(%g), condition=%test, body=%frame, c={"known_trip_count":{"n":"20"}}
}
"""


def test_launches_are_counted_for_each_turn():
    assert launches(PROGRAM) == ({"copy": 1, "custom-call": 20, "fusion": 60}, 1, 1)


@compiles
def test_the_default_step_never_waits_has_few_launches_and_fits_its_estimate(monkeypatch):
    part = gpu.measure(tt.Config())
    assert [*part] == ["256", "4096"]
    monkeypatch.setattr(choice, "_fault", lambda *_: None)
    for envs, row in part.items():
        assert row["has_kernel"]
        assert row["kinds"]["custom-call"] >= 1
        assert row["open_loops"] == row["branches"] == 0
        assert 50 < row["launches_a_frame"] <= 160
        with chosen_path("kernel"):
            config = tt.Config(num_envs=int(envs))
            estimate_gb = sum(estimate_bytes(config, tt.make_env(config)).values()) / 1e9
        assert row["memory_gb"] < estimate_gb < 4 * row["memory_gb"]
    assert "4,096" in report.gpu(part)


def stored_and_compiled(config):
    """As a command keeps its traces."""
    choice._fault = lambda *_: None
    systems = jax.tree.map(lambda x: np.stack([x] * 3), tt.make_env(config).system.network)
    system, sharding = tt.make_env(config).system, NamedSharding(gpu.h100(), PartitionSpec())
    slots = np.zeros((3, 7, *system.speed.shape), np.float32)
    leaves, form = jax.tree.flatten((systems, slots > 0, slots))

    def each(*leaves):
        mapped = jax.vmap(lambda network, *slots: route(system._replace(network=network), *slots))
        return [*mapped(*jax.tree.unflatten(form, leaves))]

    with chosen_path("kernel"):
        stored = jax.export.export(jax.jit(each), platforms=["cuda"])(*leaves).serialize()
    given = (jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding) for x in leaves)
    counted = launches(
        jax.jit(jax.export.deserialize(stored).call).lower(*given).compile().as_text()
    )
    return counted.kinds["custom-call"], counted.open_loops + counted.branches


@compiles
def test_eight_cells_with_latency_under_a_map_over_networks_are_one_kernel(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parent), prepend=":")
    config = tt.Config().replace(num_cells=8, latency_ms=(1, 9))
    assert gpu.with_plugin(stored_and_compiled, config) == [1, 0]
