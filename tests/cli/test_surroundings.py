"""Users' paths, environment variables and settings of other libraries."""

import json
import os
import shutil
import subprocess
import sys

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from conftest import ROOT, TINY, delays, finish, start

import ttosc_jax as tt
from ttosc_jax.inputs.containers import expand
from ttosc_jax.runs import checkpoints

STORED = ROOT / "tests" / "data" / "release_1"


@pytest.mark.parametrize("name", ["run [1]", "a\\b", "a.__lock", "*", "link/../r1"])
def test_a_checkpoint_arrives_whatever_the_path(name, tmp_path):
    (tmp_path / "deep" / "er").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "deep" / "er")
    checkpoints.save(tmp_path / name, 1, {"a": np.arange(3)})
    folder = (tmp_path / name).resolve()
    assert all(folder in path.parents for path in tmp_path.rglob("*") if path.is_file())
    moved = folder.rename(tmp_path / "moved [2]")
    assert checkpoints.load(moved, pytest.fail)["a"].tolist() == [0, 1, 2]


def test_a_save_that_does_not_arrive_is_an_error(tmp_path, monkeypatch):
    real = checkpoints._checkpointer()
    save = real.save
    monkeypatch.setattr(real, "save", lambda path, arrays: save(path, {"b": arrays["a"]}))
    monkeypatch.setattr(checkpoints, "_checkpointer", lambda: real)
    with pytest.raises(OSError, match="did not arrive"):
        checkpoints.save(tmp_path, 1, {"a": np.arange(3)})
    assert not list((tmp_path / "checkpoints").iterdir())


def test_a_checkpoint_that_lacks_a_hosts_part_is_an_error(tmp_path):
    (parts := tmp_path / "parts").mkdir()
    checkpoints.save_part(parts, range(2), {"replay": np.ones((3, 2))})
    with pytest.raises(OSError, match="No such file"):
        checkpoints.save(tmp_path, 1, {"a": np.arange(3)}, (parts, [range(2), range(2, 4)]))
    assert checkpoints.load(tmp_path, pytest.fail) is None


def test_a_tilde_is_home_and_a_folder_is_no_pattern(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home [1]"))
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED, home)
    (home / "own.toml").write_text('[log]\ntrace = "~/log.csv"\n')
    config = tt.load_config("~/own.toml")
    assert tt.make_env(config.replace(slots_per_frame=3)).network.num_services == 7
    assert expand(["~/l?g.csv", "home [1]/*.csv"]) == [
        str(home / "log.csv"),
        "home [1]/services.csv",
    ]
    assert tt.Run("~/ttosc").path == home / "ttosc"
    with pytest.raises(ValueError, match="never overwritten"):
        tt.make_plan(config, "~/plan")
    with pytest.raises(ValueError, match="never overwritten"):
        tt.make_plan(config, "~/new/../plan")


@pytest.mark.slow
def test_train_gives_the_same_run_in_an_unusual_environment(tmp_path):
    (tmp_path / "matplotlibrc").write_text("axes.formatter.use_mathtext: True\ntext.usetex: True\n")
    env = {
        "JAX_ENABLE_X64": "1",
        "JAX_DEFAULT_PRNG_IMPL": "rbg",
        "JAX_NUMPY_RANK_PROMOTION": "raise",
        "MPLBACKEND": "not_installed_here",
        "MATPLOTLIBRC": str(tmp_path),
    }
    out = tmp_path / "run [1]"
    stored = delays(tt.Run(STORED / "ttosc").results)
    stored["last_frame"] = stored.pop("planner")
    del stored["ttosc"]
    flags = ("--config", TINY, "--episodes", 2, "--baselines", *stored)
    finish(start("train", *flags, "--out", out, env=env))
    found = delays(tt.Run(out).results)
    assert {name: found[name] for name in stored} == pytest.approx(stored, rel=2e-3)
    assert (out / "learning_curve.png").exists()
    assert tt.load_policy(out).deploy(np.ones((3, 2, 7))).shape == (2, 7)


def test_the_library_works_in_64_bit_mode_on_the_same_demand(tiny):
    config = tiny.replace(slot_seconds=6, pull_mbps=170, failure_probability=0.2)
    key = jax.random.key(1)

    def first_step():
        env = tt.make_env(config)
        state, frame = env.reset(key)
        policy = tt.load_policy(STORED / "downloads")
        return jax.jit(env.step)(state, policy.step(policy.init(), frame + 1)[1])[1]

    def mine(frame):
        assert jax.numpy.ones(1).dtype == np.float64
        return np.zeros((2, 7))

    narrow = first_step()
    with jax.enable_x64(True):
        wide, frames = first_step(), np.ones((1, 3, 2, 7))
        policy = tt.make_policy("gibbs", tt.make_env(tiny).network, frames)
        assert jax.eval_shape(policy.step, policy.init(), frames[0])[1].shape == (2, 7)
        results = tt.evaluate_policies(tiny, {"mine": mine}, quiet=True)
    assert wide.delay_s.dtype == np.float64
    np.testing.assert_array_equal(wide.observation, narrow.observation)
    np.testing.assert_array_equal(wide.serving, narrow.serving)
    assert float(wide.delay_s) == pytest.approx(float(narrow.delay_s), rel=1e-3)
    assert delays(results)["mine"] == pytest.approx(delays(results)["cloud"])


def test_ticks_stay_plain_numbers():
    table = pd.DataFrame({"cpu_ghz": [1, 2], "policy": "static", "seed": 0, "delay_s": [1.5, 2.5]})
    with matplotlib.rc_context({"axes.formatter.use_mathtext": True}):
        figure = tt.plot_sweep(table, "cpu_ghz")
        figure.draw_without_rendering()
        assert "2.0" in [label.get_text() for label in figure.axes[0].get_yticklabels()]


def in_a_new_python(code, cache, **variables):
    env = {k: v for k, v in os.environ.items() if "CACHE" not in k} | variables
    prelude = "import jax, json, ttosc_jax as tt\n"
    done = subprocess.run(
        [sys.executable, "-c", prelude + code],
        env=env | {"JAX_COMPILATION_CACHE_DIR": str(cache), "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "Warning" not in done.stderr
    return done.stdout


def test_the_caches_limits_are_the_users_or_else_ours(tmp_path):
    names = ["jax_compilation_cache_max_size", "jax_persistent_cache_min_compile_time_secs"]
    show = f"tt.configure_jax(); print(json.dumps([jax.config.values[n] for n in {names}]))"
    assert json.loads(in_a_new_python(show, tmp_path)) == [2**30, 0.1]
    own = f"jax.config.update({names[1]!r}, 7); {show}"
    assert json.loads(in_a_new_python(own, tmp_path, **{names[0].upper(): "-1"})) == [-1, 7]


def test_a_failed_write_does_not_spoil_the_cache(tmp_path):
    code = "tt.configure_jax(); jax.jit(jax.numpy.sin)(1.0); jax.jit(jax.numpy.cos)(1.0)"
    every = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    in_a_new_python(code, tmp_path, **every)
    first = min(tmp_path.glob("*-cache"))
    # JAX writes an entry, and then its time of use.
    first.write_bytes(first.read_bytes()[:99])
    next(tmp_path.glob(first.name.replace("-cache", "-atime"))).unlink()
    in_a_new_python(code + "; jax.jit(jax.numpy.tan)(1.0)", tmp_path, **every)
    assert first.stat().st_size > 99
    assert len(list(tmp_path.glob("jit*-cache"))) == 3
