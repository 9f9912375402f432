"""The default training step as XLA compiles it for an H100. Nothing runs on one."""

import pytest

from ttosc_jax import Config
from ttosc_jax.studies.benchmarks import gpu, report


@pytest.mark.skipif(not gpu.has_plugin(), reason=f"{gpu.PLUGIN_VARIABLE} names no CUDA plugin")
@pytest.mark.slow
def test_no_loop_or_operation_is_added_from_256_to_4096_environments():
    part = gpu.measure(Config())
    few, many = part["256"], part["4096"]
    assert few["operations"] == many["operations"] > 1000
    # XLA fuses a little less where the arrays are large.
    assert 100 < few["kernels"] <= many["kernels"] < 1.1 * few["kernels"]
    assert (few["loop_turns"], few["open_loops"]) == (many["loop_turns"], many["open_loops"])
    # Over the frames, the slots of a frame and the services.
    assert set(few["loop_turns"]) == {10, 20}
    # Until all problems are certified, between two certificates, and over a frame's updates.
    assert few["open_loops"] == 3
    assert 8 * few["memory_gb"] < many["memory_gb"] < 2
    assert "4,096" in report.gpu(part)
