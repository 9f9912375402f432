"""What a release offers. The tests in `releases/` hold us to it.

To pin a release, run this file in an empty folder, with that release installed.
"""

import argparse
import hashlib
import importlib
import inspect
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
from logs import as_text, requests

import ttosc_jax as tt
from ttosc_jax import adapters
from ttosc_jax.__main__ import COMMANDS
from ttosc_jax.scenarios.world import build_world

TINY = Path(__file__).parent / "data" / "tiny.toml"
OPTIONS = {"slot_seconds": 6, "pull_mbps": 170, "failure_probability": 0.1, "rate_spread": 0.3}
# Between them, every stored format.
RUNS = {
    "ttosc": {"baselines": ["greedy", "lru", "last_frame"]},
    "model": {"algorithm": "marginal"},
    "pretrained": {"algorithm": "pretrained", "trace": "log.csv"},
}
# From the third release on.
LATER_RUNS = {"parts": {}, "downloads": {"slot_seconds": 6, "pull_mbps": 170}}
SLOT = 30_000_000  # of the Unix epoch


class Power(tt.CostModel):
    def __init__(self, power):
        self.power = power

    def busy_s(self, load, speed):
        return load**self.power / speed


def crowd(key, frames):
    return jax.random.poisson(key, np.arange(7.0), (frames, 3, 2, 7))


def own_of(run_name):
    return {"model": {"model": Power(3)}, "parts": {"demand": crowd}}.get(run_name, {})


def stored_board(tiny):
    sizes = {n: x for n, x in tiny.settings().items() if x != tt.Config().settings()[n]}
    sizes |= {"batch_size": 12, "replay_size": 80, "episodes": 2, "anneal_episodes": 5}
    return tt.score_policies(
        ["paper-v1"], ["ttosc"], seeds=1, against="cloud", out="board", quiet=True, **sizes
    )


def train_on_two_hosts():
    """For the checkpoint that has a part from each."""
    flags = f"--config {TINY} --episodes 2 --baselines cloud --out hosts --num-processes 2"
    command = [sys.executable, "-m", "ttosc_jax.train", "--coordinator", "127.0.0.1:23456"]
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "1", "no_proxy": "127.0.0.1"}
    hosts = [subprocess.Popen([*command, *flags.split(), "--process-id", x], env=env) for x in "01"]
    assert [host.wait() for host in hosts] == [0, 0]


def signatures(run):
    env = tt.make_env(run.config)
    found = {name: getattr(tt, name) for name in tt.__all__ if name != "learners"}
    found |= {f"adapters.{name}": getattr(adapters, name) for name in adapters.__all__}
    members = {
        "Config": (run.config, "replace settings"),
        "Network": (env.network, "fits check_demand check_frame check_deployment"),
        "Run": (run, "policy"),
        "env": (env, "reset step episode_demand"),
        "policy": (run.policy(), "deploy route init step"),
        "CostModel": (tt.PaperModel(), "busy_s"),
    }
    for owner, (value, names) in members.items():
        found |= {f"{owner}.{name}": getattr(value, name) for name in names.split()}
    return {
        name: [[p.name, p.kind.name, repr(p.default)] for p in parameters.values()]
        for name, function in found.items()
        for parameters in [inspect.signature(function).parameters]
    }


def attributes(run):
    env = tt.make_env(run.config)
    found = {"Run": run, "policy": run.policy(), "env": env, "Network": env.network}
    return {
        name: [n for n in dir(x) if n[0] != "_" and not inspect.ismethod(getattr(x, n))]
        for name, x in found.items()
    }


def fields(tiny):
    """Of the environment's state and step, with the options that fill all that the docs show."""
    env = tt.make_env(tiny.replace(**OPTIONS))
    state = jax.eval_shape(env.reset, jax.random.key(0))[0]
    step = jax.eval_shape(env.step, state, np.zeros((2, 7), bool))[1]
    return {"state": state._fields, "step": step._fields, "schedule": step.schedule._fields}


def documented(pins, pages):
    """Only the names that these pages of user docs show are promised."""
    words = set(re.findall(r"\w+", "\n".join(pages.values())))
    exported = {name for name in pins["signatures"] if "." not in name}
    blocks = {name: re.findall(r"```python\n(.*?)```", text, re.S) for name, text in pages.items()}
    return pins | {
        "signatures": {
            name: x
            for name, x in pins["signatures"].items()
            if name in exported or name.rpartition(".")[2] in words
        },
        "attributes": {name: sorted(words & set(x)) for name, x in pins["attributes"].items()},
        "programs": {name: found for name, found in blocks.items() if found},
    }


def flags(command):
    main = importlib.import_module(f"ttosc_jax.{command}").main
    with mock.patch.object(argparse.ArgumentParser, "parse_known_args", autospec=True) as parse:
        parse.side_effect = KeyboardInterrupt
        main([])
    return {
        flag: [action.nargs, getattr(action.type, "__name__", None)]
        for action in parse.call_args.args[0]._actions
        for flag in action.option_strings or [action.dest]
    }


def settings():
    return json.loads(json.dumps({"defaults": tt.Config().settings()}))


def demand_configs(tiny):
    """The files are those of the pinned folder."""
    return {
        "default": tt.Config().replace(eval_episodes=2),
        "many services": tiny.replace(num_services=45, scenario_seed=3),
        "weights": tiny.replace(services="services.csv"),
        "log": tiny.replace(trace="log.csv"),
    }


def demand_digest(config):
    """No public name gives the held-out frames whole, so this one reaches inside."""
    return hashlib.sha256(build_world(config).episodes().demand.tobytes()).hexdigest()


def solver_results():
    rng = np.random.default_rng(0)
    network = tt.Network(
        rng.integers(1, 6, 5) / 10,
        8.0 * rng.integers(1, 6, 5),
        rng.integers(1, 6, 5),
        [0.6] * 3,
        [10, 50, 90],
        rng.uniform(20, 900, (3, 3)),
        [5, 4, 8],
        10,
    )
    frame = rng.poisson(7, (2, 3, 5))
    plan = tt.plan_deployment(network, frame)
    return {
        "random": tt.schedule(network, rng.random((3, 5)) < 0.5, frame).delay.tolist(),
        "planned": tt.schedule(network, plan, frame).delay.tolist(),
        "bound": [float(tt.lower_bound(network, frame))],
    }


def under_options(tiny):
    return tt.evaluate_policies(tiny, quiet=True, whole_tasks=True, **OPTIONS)


def stored_sweep(tiny, **more):
    grid = {"learning_rate": [0.004, 0.03]}
    return tt.sweep(tiny, grid, seeds=1, out="sweep", quiet=True, **more)


def exported(to, out):
    """The files that `export` makes of the pinned plan."""
    main = importlib.import_module("ttosc_jax.export").main
    assert main(["plan", "--to", to, "--endpoints", "endpoints.csv", "--out", out]) == 0
    return json.loads(Path(out, "export.json").read_text())


def controlled(slot):
    """One more frame of the pinned controller, at that slot."""
    main = importlib.import_module("ttosc_jax.control").main
    to = (
        "haproxy --endpoints proxies"
        if Path("proxies.csv").exists()
        else "kubernetes --endpoints endpoints"
    )
    flags = f"--trace control.csv --to {to}.csv --frames 1 --out control"
    with mock.patch("time.time", lambda: 60.0 * slot):
        assert main(["--config", str(TINY), *flags.split()]) == 0
    with np.load("control/control.npz") as stored:
        return {name: stored[name].tolist() for name in ("wanted", "state_1", "state_2")}


def write_inputs():
    Path("log.csv").write_text(as_text(requests()), "utf-8")
    Path("services.csv").write_text("name,size_gb,weight\na,0.2,5\nb,0.5,1\nc,0.3,2\n")
    Path("proxies.csv").write_text(
        "site,address\n,127.0.0.1:9001\na,127.0.0.1:9002\nb,127.0.0.1:9003\n"
    )
    counts = np.random.default_rng(0).poisson(np.arange(7) + 1, (30, 2, 7))
    rows = (f"{60 * (SLOT + k)},{'ab'[m]},s{j},{n}\n" for (k, m, j), n in np.ndenumerate(counts))
    Path("control.csv").write_text("time,site,service,count\n" + "".join(rows))


def record():
    tiny = tt.load_config(TINY)
    write_inputs()
    for name, own in (RUNS | LATER_RUNS).items():
        config = tiny.replace(episodes=2, baselines=[]).replace(**own)
        tt.run_training(config, name, **own_of(name), quiet=True)
    train_on_two_hosts()
    sites = tt.make_plan(tiny.replace(trace="log.csv"), "plan", quiet=True)["network"]["cells"]
    rows = (f"{site},127.0.0.1:{9001 + i}\n" for i, site in enumerate(["", *sites]))
    Path("endpoints.csv").write_text("site,address\n" + "".join(rows))
    exported("haproxy", "export")
    controlled(SLOT + 21)
    run = tt.Run("ttosc")
    pins = {
        "signatures": signatures(run),
        "attributes": attributes(run) | fields(tiny),
        "flags": {command: flags(command) for command in COMMANDS},
        "settings": settings(),
        "demand": {name: demand_digest(config) for name, config in demand_configs(tiny).items()},
        "solvers": solver_results(),
        "options": under_options(tiny),
        "sweep": stored_sweep(tiny, baselines=["popularity", "bound"])["delay_s"].tolist(),
        "curves": stored_sweep(tiny, curves=True)["delay_s"].tolist(),
        "board": stored_board(tiny)["score"].tolist(),
        "third episode": {},
    }
    for name in (*RUNS, *LATER_RUNS, "hosts"):
        copy = shutil.copytree(name, "longer")
        longer = tt.resume_training(copy, **own_of(name), episodes=3, quiet=True)
        pins["third episode"][name] = longer.metrics["delay_s"][-1]
        shutil.rmtree("longer")
    shutil.copytree("control", "before")
    pins["next frame"] = controlled(SLOT + 24)
    shutil.rmtree("control")
    shutil.move("before", "control")
    root = Path(tt.__file__).parents[1]
    pages = [root / "README.md", *sorted(root.glob("docs/*.md"))]
    pins = documented(pins, {str(x.relative_to(root)): x.read_text() for x in pages})
    Path("pins.json").write_text(json.dumps(pins, indent=1) + "\n")
    for pattern in ("*.png", "*.html", ".lock"):  # nothing opens these
        for path in Path().rglob(pattern):
            path.unlink()


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 2)
    record()
