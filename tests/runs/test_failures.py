"""A full disk, a machine without symbolic links, and too little memory."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ttosc_jax as tt
from ttosc_jax.runs import checkpoints, memory

TOO_LARGE = """
import pathlib, resource, sys, numpy
from ttosc_jax.cli.exits import command
from ttosc_jax.runs import checkpoints
resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, -1))
arrays = {name: numpy.random.rand(99_999) for name in "ab"}
sys.exit(command(lambda _: checkpoints.save(pathlib.Path(sys.argv[1]), 1, arrays))())
"""


def test_a_checkpoint_that_cannot_be_written_gets_one_line(tmp_path):
    done = subprocess.run(
        [sys.executable, "-Bc", TOO_LARGE, tmp_path], capture_output=True, text=True
    )
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1 and "File too large" in line


def test_checkpoints_need_no_symbolic_link(tmp_path, monkeypatch):
    monkeypatch.delattr(Path, "symlink_to")
    checkpoints.save(run := tmp_path / "run [1]*", 1, {"a": np.arange(3)})
    assert checkpoints.load(run, print)["a"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("limit", ["control group", "variable"])
def test_the_refusal_sees_a_jobs_limit_and_names_what_was_raised(tmp_path, monkeypatch, limit):
    (job := tmp_path / "slurm" / "job_7" / "step_0").mkdir(parents=True)
    (tmp_path / "own").write_text("0::/slurm/job_7/step_0\n")
    (job / "memory.max").write_text("max\n")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    if limit == "variable":
        monkeypatch.setenv("SLURM_MEM_PER_CPU", "954")
        monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    else:
        (job.parent / "memory.max").write_text("2000000000\n")
    with pytest.raises(ValueError, match=r"but 2.0 GB are available. Lower --slots-per-frame\."):
        tt.run_training(tt.Config().replace(slots_per_frame=900), tmp_path / "run", quiet=True)
