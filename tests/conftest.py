import gc
import importlib
import io
import os
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import hypothesis
import jax
import pytest
from released import release  # noqa: F401

from ttosc_jax import load_config
from ttosc_jax.core.device import chosen_path
from ttosc_jax.runs.assembly import trainer_of
from ttosc_jax.scenarios.world import build_world
from ttosc_jax.support.user_objects import NO_PARTS

ROOT = Path(__file__).parents[1]
TINY = ROOT / "tests" / "data" / "tiny.toml"
METHODS = ("projected_gradient", "auto")
# Most of the suite's time is compiling. The older code generator does that three times faster, but
# with optimisations on it gets the demand wrong. XLA aborts on a flag that it lacks.
# The two workers fill the cores, so sharing out a program among threads would only cost time.
_plain = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
if _plain and jax.__version_info__ < (0, 11):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1 "
        "--xla_disable_hlo_passes=cpu-parallel-task-assigner",
    )
jax.config.update("jax_disable_most_optimizations", _plain)
jax.config.update("jax_num_cpu_devices", 2)
gc.set_threshold(100_000)  # as the commands do
hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=25, database=None
)
hypothesis.settings.load_profile("seeded")


# The files that take longest start first, so that neither worker is left alone with one at the end.
LONGEST = """sweeps baselines stored user_parts notebooks programs make_train devices planning
    charges evaluation cost_models large runs control certificates benchmarks surroundings queues
    generalist networks dynamics plan advice forecasting clock cycles cores best_response
    rules docs faults true_advice healing proxies"""


def pytest_addoption(parser):
    parser.addoption("--gpu", action="store_true", help="Fail unless JAX computes on a GPU.")


def pytest_sessionstart(session):
    if session.config.getoption("--gpu"):
        if jax.default_backend() != "gpu":
            pytest.exit(f"JAX found no GPU, only {jax.devices()}.", 1)
        if jax.__version_info__ < (0, 11):
            pytest.exit("The kernel needs JAX 0.11. Make a new .venv with PYTHON=python3.12.", 1)


def pytest_collection_modifyitems(items):
    order = {f"test_{name}": place for place, name in enumerate(LONGEST.split())}
    items.sort(key=lambda item: order.get(item.path.stem, len(order)))


@pytest.fixture(scope="session", autouse=True)
def shared_compilation_cache(tmp_path_factory):
    """Workers and the commands that they start compile each program once."""
    base = tmp_path_factory.getbasetemp()
    folder = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled")
    os.environ.update(JAX_COMPILATION_CACHE_DIR=folder, JAX_NUM_CPU_DEVICES="2")
    os.environ["JAX_COMPILATION_CACHE_MAX_SIZE"] = "-1"  # as in this process, which shares it
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(scope="module", autouse=True)
def lasting_objects():
    """Traces stay for the whole session. Each full collection would look over all of them."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="session")
def tiny():
    return load_config(TINY)


@pytest.fixture(params=["kernel", "xla"])
def path(request):
    """Each of an accelerator's paths, on the device at hand."""
    with chosen_path(request.param):
        yield request.param


@pytest.fixture
def run_as_in_the_docs(tiny, tmp_path, monkeypatch, capsys):
    """Gives what blocks of Python print. The tiny config stands in, and JAX is running already."""

    def run(blocks):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr("ttosc_jax.Config", lambda: tiny)
        monkeypatch.setattr("ttosc_jax.budget_config", lambda _: tiny)
        monkeypatch.setattr("ttosc_jax.configure_jax", lambda: None)
        exec("\n".join(blocks), {})
        return capsys.readouterr().out

    return run


@pytest.fixture
def saved(tmp_path):
    def save(content, name="log"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def run(command, *arguments):
    """What a command prints. In this process it finds the programs that other tests traced."""
    main = importlib.import_module(f"ttosc_jax.{command}").main
    with redirect_stdout(output := io.StringIO()), redirect_stderr(output):
        status = main([*map(str, arguments)])
    assert status == 0, output.getvalue()
    return output.getvalue()


def start(command, *arguments, env=None, **options):
    return subprocess.Popen(
        [sys.executable, "-m", f"ttosc_jax.{command}", *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | (env or {}),
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        **options,
    )


def finish(process, status=0):
    try:
        output = process.communicate(timeout=600)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    assert "Traceback" not in output
    return output


def trained(config, network=None, user=NO_PARTS):
    trainer = trainer_of(build_world(config, network, user=user))
    state = trainer.to_devices(trainer.initial_state())
    for _ in range(config.episodes):
        state = trainer.play(state)[0]
    return trainer, state


def delays(results):
    return {name: row["delay_s"] for name, row in results["policies"].items()}
