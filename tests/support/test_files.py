"""A disk that fills up leaves no part of an output, and our CSV files read back exactly."""

import errno
import itertools
import os

import pytest
from conftest import ROOT
from controlled import SLOT, Bench

from ttosc_jax import describe, export
from ttosc_jax.config.inputs import Files
from ttosc_jax.inputs.network_tables import read_deployment
from ttosc_jax.operations.outputs import write_deployment
from ttosc_jax.support import files

RELEASE = ROOT / "tests" / "data" / "release_2"


@pytest.fixture
def full_after(monkeypatch):
    def fill(files):
        written = itertools.count()

        def fsync(_):
            if next(written) >= files:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

        monkeypatch.setattr(os, "fsync", fsync)

    return fill


@pytest.mark.parametrize("exists", [False, True])
@pytest.mark.parametrize(
    ("command", "flags"),
    [
        (describe, ["--example"]),
        (export, [RELEASE / "plan", "--to", "envoy", "--endpoints", RELEASE / "endpoints.csv"]),
    ],
)
def test_a_folder_appears_whole_or_not_at_all(command, flags, exists, full_after, tmp_path, capsys):
    out = tmp_path if exists else tmp_path / "out"
    full_after(1)
    assert command.main([*map(str, flags), "--out", str(out)]) == 1
    assert f"{out}: No space left" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_plan_leaves_nothing_on_a_full_disk(tiny, full_after, tmp_path):
    from ttosc_jax import make_plan

    full_after(2)
    with pytest.raises(OSError, match="No space left"):
        make_plan(tiny, tmp_path / "plan", policy="popularity", quiet=True)
    assert not list(tmp_path.iterdir())


def test_a_controllers_former_files_all_survive(tiny, full_after, tmp_path):
    bench = Bench(tiny, tmp_path, "kubernetes", "popularity")

    def contents():
        return {x: x.read_bytes() for x in bench.out.rglob("*.*") if x.suffix != ".npz"}

    with bench.serve("a", "t"), bench.serve("b", "t"):
        (controller := bench.controller()).tick(SLOT)
        before = contents()
        full_after(2)
        controller.tick(SLOT + 3)
    assert "No space left" in bench.said[-1] and contents() == before


def test_names_that_differ_by_an_apostrophe_read_back_apart(tmp_path):
    names = ["=1+1", "'=1+1", "''=1+1", "'a", "a", "-", "NA", 'x,"y"\nz']
    network = {"services": names, "service_gb": [1] * len(names)}
    plan = {"format": 1, "network": network, "deployment": {name: [name] for name in names}}
    write_deployment(tmp_path, plan)
    held, _ = read_deployment([str(tmp_path / "deployment.csv")], Files(), names, names)
    assert held.tolist() == [[a == b for a in names] for b in names]


def test_the_draft_of_a_killed_command_blocks_no_other(tmp_path):
    (tmp_path / f"{files.UNFINISHED}x").mkdir()
    with files.whole_folder(files.free_path(tmp_path, "plan")) as draft:
        (draft / "new").touch()
    assert [x.name for x in tmp_path.iterdir()] == ["new"]
