import errno
import shutil
import signal
import time

import numpy as np
import pytest
from conftest import TINY, delays, finish, run, start

from ttosc_jax import Run, load_policy, resume_training, run_training
from ttosc_jax.runs import checkpoints, folder

LONG = 16


@pytest.fixture(scope="module")
def unbroken(tiny, tmp_path_factory):
    return run_training(tiny.replace(episodes=LONG), tmp_path_factory.mktemp("run"), quiet=True)


def assert_equal_runs(found, expected):
    assert delays(found.results) == delays(expected.results)
    for name in expected.metrics.keys() - {"seconds"}:
        np.testing.assert_array_equal(found.metrics[name], expected.metrics[name], name)


def started_until(path, marker):
    process = start("train", "--config", TINY, "--episodes", LONG, "--out", path)
    while not (path / marker).exists():
        assert process.poll() is None, process.communicate()[0]
        time.sleep(0.005)
    return process


def test_a_run_folder_is_complete(unbroken, tiny):
    assert unbroken.config == tiny.replace(episodes=LONG)
    assert unbroken.metrics["episode"].tolist() == list(range(1, LONG + 1))
    for name in ("learning_curve", "comparison", "deployment"):
        assert (unbroken.path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    results = unbroken.results
    assert results["format"] == 1
    assert {"ttosc", "popularity", "greedy", "random", "cloud", "static", "planner"} < set(
        results["policies"]
    )
    assert 0 < results["lower_bound_s"] <= min(delays(results).values())


def test_a_loaded_policy_fits_the_storage_and_checks_its_input(unbroken):
    policy, frames = load_policy(unbroken.path), np.random.default_rng(0).poisson(4, (5, 3, 2, 7))
    plans = policy.deploy(frames)
    assert plans.dtype == bool
    assert plans.any()
    assert (plans @ unbroken.network.service_gb <= 0.9 + 1e-9).all()
    np.testing.assert_array_equal(policy.deploy(frames[2]), plans[2])
    with pytest.raises(ValueError, match="2 cells, 7 services"):
        policy.deploy(frames[..., :5])


@pytest.mark.parametrize(
    "marker", [pytest.param("config.toml", marks=pytest.mark.slow), "checkpoints/000004"]
)
def test_a_killed_run_resumes_to_the_same_results(unbroken, tmp_path, marker):
    process = started_until(tmp_path / "run", marker)
    process.kill()
    finish(process, -signal.SIGKILL)
    assert_equal_runs(resume_training(tmp_path / "run", quiet=True), unbroken)


def test_ctrl_c_saves_and_says_how_to_resume(unbroken, tmp_path):
    process = started_until(tmp_path / "run", "checkpoints/000002")
    process.send_signal(signal.SIGINT)
    output = finish(process, 130)
    assert "Saved after episode" in output
    assert f"--resume {tmp_path / 'run'}" in output
    assert "Resuming after episode" in run("train", "--resume", tmp_path / "run")
    assert_equal_runs(Run(tmp_path / "run"), unbroken)


def test_a_damaged_checkpoint_gives_way_to_the_one_before(unbroken, tmp_path):
    path = shutil.copytree(unbroken.path, tmp_path / "run")
    newest = path / "checkpoints" / f"{LONG:06}"
    largest = max((p for p in newest.rglob("d/*")), key=lambda p: p.stat().st_size)
    largest.write_bytes(bytes(largest.stat().st_size))
    with pytest.warns(UserWarning, match="damaged"):
        assert_equal_runs(resume_training(path, quiet=True), unbroken)


def test_a_full_disk_costs_only_the_last_episodes(unbroken, tmp_path, monkeypatch):
    real, calls = checkpoints._checkpointer, []

    def full_on_the_second():
        calls.append(None)
        if len(calls) == 2:
            raise OSError(errno.ENOSPC, "full")
        return real()

    monkeypatch.setattr(checkpoints, "_checkpointer", full_on_the_second)
    with pytest.raises(OSError, match="No space left") as caught:
        run_training(unbroken.config, tmp_path, quiet=True)
    assert "--resume" in caught.value.__notes__[0]
    assert [p.name for p in (tmp_path / "checkpoints").iterdir()] == ["000002"]
    assert_equal_runs(resume_training(tmp_path, quiet=True), unbroken)


def test_a_run_is_never_overwritten_or_bent(unbroken, tiny):
    before = (unbroken.path / "results.json").read_bytes()
    with pytest.raises(ValueError, match="never overwritten"):
        run_training(tiny, unbroken.path)
    with pytest.raises(ValueError, match="started with seed = 0"):
        resume_training(unbroken.path, seed=1)
    with pytest.raises(ValueError, match="more than --episodes 3"):
        resume_training(unbroken.path, episodes=3)
    with folder.locked(unbroken.path), pytest.raises(ValueError, match="Another process"):
        resume_training(unbroken.path)
    assert (unbroken.path / "results.json").read_bytes() == before
    assert Run(unbroken.path).config == unbroken.config


@pytest.mark.parametrize("name", ["config.toml", "network.json", "results.json"])
def test_a_newer_format_is_refused(unbroken, tmp_path, name):
    path = shutil.copytree(unbroken.path, tmp_path / "run") / name
    text = path.read_text().replace("format = 1", "format = 2")
    path.write_text(text.replace('"format": 1', '"format": 2'))
    with pytest.raises(ValueError, match="upgrade ttosc_jax"):
        _ = Run(path.parent).results
