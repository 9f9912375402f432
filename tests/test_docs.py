"""The tutorials, word for word but on a tiny config; and that the docs leave nothing out."""

import ast
import contextlib
import io
import os
import re
import shlex
import signal
import subprocess
import sys

import numpy as np
import pytest
from conftest import ROOT, run
from servers import PORTS, program

import ttosc_jax as tt
from ttosc_jax.runs.assembly import array_context


@pytest.fixture
def follow(tiny, tmp_path, monkeypatch):
    """Gives all that a page prints. Our commands run here, and the others in one shell."""
    monkeypatch.chdir(tmp_path)
    stand_in = type("Tiny", (tt.Config,), {"__new__": lambda _: tiny})
    monkeypatch.setattr("ttosc_jax.cli.flags.Config", stand_in)
    monkeypatch.setattr("ttosc_jax.budget_config", lambda _: tiny)
    monkeypatch.setattr("ttosc_jax.configure_jax", lambda **_: None)
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"], "/usr/sbin"])
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "start_new_session": True}
    shell = subprocess.Popen(["bash", "-e"], env=os.environ | {"PATH": path}, text=True, **options)

    def in_shell(script):
        print(script, "echo DONE", sep="\n", file=shell.stdin, flush=True)
        while (line := shell.stdout.readline()) != "DONE\n":
            assert line, f"This failed: {script}"
            print(line, end="")

    def follow(name):
        page = (ROOT / "docs" / name).read_text().replace("\\\n", "")
        page = page.replace("--num-envs 256", f"--num-envs {tiny.num_envs}")
        for port in set(re.findall(r"(?<=:)9\d{3}\b", page)):
            page = page.replace(f":{port}", f":{next(PORTS)}")
        (_, install), *blocks = re.findall(r"```(\w+)\n(.*?)```", page, re.S)
        assert "pip install" in install  # which whoever runs the tests has done
        with contextlib.redirect_stdout(said := io.StringIO()):
            names = {}
            for language, block in blocks:
                if language == "python":
                    exec(block, names)
                    continue
                parts = re.split(r"(?m)^(?:ttosc |python -m ttosc_jax\.)(.*)\n", block)
                for script, ours in zip(parts[::2], [*parts[1::2], None], strict=True):
                    in_shell(script)
                    print(run(*shlex.split(ours)) if ours else "")
        return said.getvalue()

    with shell:
        yield follow
        os.killpg(shell.pid, signal.SIGKILL)


def test_the_tutorial_for_researchers(follow, tmp_path):
    said = follow("tutorial-researchers.md")
    for row in ("ttosc", "popularity", "lower bound", "most work"):
        assert re.search(rf"\| {row} +\|.*\d\.\d{{3}}", said)
    assert (tmp_path / "rates.png").exists() and (tmp_path / "first" / "report.html").exists()


def test_the_tutorial_for_operators(follow, tmp_path):
    program("haproxy"), program("curl")
    answers = dict(re.findall(r"(\w+) is answered by (\w*)", follow("tutorial-operators.md")))
    planned = (tmp_path / "my-plan" / "deployment.csv").read_text()
    assert answers.pop("other") == "cloud" and len(answers) == 3
    for service, place in answers.items():
        assert place == "cloud" or f'"{place}","{service}"' in planned
    assert (tmp_path / "live" / "deployment.csv").exists()


def test_the_contributors_policy_works(tiny):
    code = re.search(r"```python\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.S)[1]
    exec(re.sub("(?m)^    ", "", code), names := {})
    network = tt.Network([1, 1], [1, 1], [1, 5], [1], [9], [[0]], [9], 9)
    policy = names["MostWork"](array_context(tiny, tt.make_env(tiny, network).system))
    assert policy.step(policy.init(), np.array([[[4, 1]]]))[1].tolist() == [[False, True]]


@pytest.mark.parametrize(
    "package", sorted(ROOT.glob("ttosc_jax/*/**/__init__.py")), ids=lambda path: path.parent.name
)
def test_a_packages_docstring_lists_its_files(package):
    paths = [
        *package.parent.glob("[!_]*.py"),
        *(x.parent for x in package.parent.glob("*/__init__.py")),
    ]
    listed = re.findall(r"`(\w+)/?`", ast.get_docstring(ast.parse(package.read_text())))
    assert {path.stem for path in paths} <= set(listed)
