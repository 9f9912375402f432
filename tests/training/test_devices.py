import socket

import jax
import numpy as np
import psutil
import pytest
from conftest import TINY, delays, finish, start
from servers import until

from ttosc_jax import Run, resume_training, run_training, train
from ttosc_jax.runs import checkpoints
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.scenarios.world import build_world

ONE_DEVICE = {"JAX_NUM_CPU_DEVICES": "1"}
SHORT = ("--config", TINY, "--episodes", 2)


@pytest.fixture(scope="module")
def on_two(tiny, tmp_path_factory):
    assert jax.device_count() == 2
    return run_training(tiny.replace(episodes=2), tmp_path_factory.mktemp("two"), quiet=True)


@pytest.fixture(scope="module")
def longer(tiny, tmp_path_factory):
    return run_training(tiny.replace(episodes=3), tmp_path_factory.mktemp("longer"), quiet=True)


def assert_same_to_rounding(path, expected):
    ours, theirs = (checkpoints.load(p, pytest.fail) for p in (path, expected.path))
    assert theirs["learning.adam.count"] > 0
    for name in theirs.keys() - {"metrics.seconds", "metrics.max_gap_s"}:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-3, atol=2e-5, err_msg=name)
    results = Run(path).results
    # The cloud's delay depends on the demand alone.
    assert delays(results)["cloud"] == delays(expected.results)["cloud"]
    assert delays(results) == pytest.approx(delays(expected.results), rel=1e-4)


def test_one_device_agrees_with_two_and_its_checkpoint_resumes_on_two(on_two, longer, tmp_path):
    output = finish(start("train", *SHORT, "--out", tmp_path / "one", env=ONE_DEVICE))
    assert "on 1 cpu" in output
    assert_same_to_rounding(tmp_path / "one", on_two)
    resume_training(tmp_path / "one", episodes=3, quiet=True)
    assert_same_to_rounding(tmp_path / "one", longer)


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def slurm_task(number, tasks=2):
    """What `srun` sets, for tasks on this machine."""
    own = {"JOB_ID": 7, "STEP_NODELIST": "localhost", "STEP_NUM_NODES": 1, "NTASKS": tasks}
    return {f"SLURM_{n}": str(x) for n, x in (own | {"PROCID": number, "LOCALID": number}).items()}


def on_two_hosts(flags, own=((), ()), status=0, by_slurm=False):
    flags, processes = (*flags, "--coordinator", free_address()), []
    for i in range(2):
        env = ONE_DEVICE | {"no_proxy": "127.0.0.1"} | (slurm_task(i) if by_slurm else {})
        place = () if by_slurm else ("--num-processes", 2, "--process-id", i)
        processes.append(start("train", *flags, *own[i], *place, env=env))
    try:
        return [finish(process, status) for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_processes_agree_with_one_and_stop_together(on_two, longer, tmp_path):
    assert "on 2 cpu" in on_two_hosts((*SHORT, "--out", tmp_path / "run"))[0]
    assert_same_to_rounding(tmp_path / "run", on_two)
    # Each wrote the replay of its own environments, and reads only that.
    parts = sorted(path.name for path in (tmp_path / "run").glob("checkpoints/*/envs-*"))
    assert parts == ["envs-0-4.npz", "envs-4-8.npz"]
    own = checkpoints.load(tmp_path / "run", pytest.fail, envs=[range(4, 8)])["replay.demand"]
    assert own.any((0, 2, 3, 4)).tolist() == [False] * 4 + [True] * 4
    (tmp_path / "run" / "results.json").unlink()
    (tmp_path / "run" / "results.json").mkdir()
    for output in on_two_hosts(
        ("--resume", tmp_path / "run", "--episodes", 3), status=1, by_slurm=True
    ):
        assert "results.json: Is a directory" in output
    ours, theirs = (checkpoints.load(p, pytest.fail) for p in (tmp_path / "run", longer.path))
    for name in (name for name in theirs if name.startswith(("learning.", "replay."))):
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-3, atol=2e-5, err_msg=name)


def test_the_coordinator_listens_only_on_its_address(tmp_path):
    flags = ("--coordinator", address := free_address(), "--num-processes", 2, "--process-id", 0)
    process = start("train", *flags, "--out", tmp_path, env={"no_proxy": "127.0.0.1"})
    try:
        own = psutil.Process(process.pid)
        until(lambda: any(x.status == "LISTEN" for x in own.net_connections()))
        listening = [x.laddr for x in own.net_connections() if x.status == "LISTEN"]
        assert [f"{ip.removeprefix('::ffff:')}:{port}" for ip, port in listening] == [address]
    finally:
        process.kill()
        process.communicate()


def test_slurm_tasks_that_do_not_join_are_warned(monkeypatch, capsys):
    for name, value in slurm_task(0).items():
        monkeypatch.setenv(name, value)
    assert train.main(["--episodes", "0"]) == 2
    assert "Each Slurm task trains alone" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("own", "status", "message"),
    [
        ((("--out", TINY / "run"), ("--out", TINY / "run")), 1, "tiny.toml"),
        (((), ("--config", "none.toml")), 2, "Cannot read the config none.toml"),
        (((), ("--episodes", 3)), 2, "differ in episodes"),
    ],
)
def test_an_error_on_one_host_ends_both(own, status, message, tmp_path):
    for output in on_two_hosts((*SHORT, "--out", tmp_path), own, status):
        assert message in output.splitlines()[-1]


@pytest.mark.slow
def test_a_count_that_does_not_divide_is_explained(tiny, tmp_path, capsys):
    run_training(tiny.replace(num_envs=3, episodes=1), tmp_path)
    assert "Using 1 of 2 devices" in capsys.readouterr().out


def test_the_program_does_not_grow_with_the_cells(tiny):
    def lines(cells):
        trainer = trainer_of(build_world(tiny.replace(algorithm="marginal", num_cells=cells)))
        lowered = trainer.step.lower(*trainer.constants, trainer.initial_state())
        return lowered.as_text().count("\n")

    assert lines(160) < 1.1 * lines(40)
