"""Measure speed on the default scenario, beside DAQP, CVXPY and the paper's stack if installed."""

import importlib
import json
import os
import sys
from collections.abc import Sequence
from typing import Any

import ttosc_jax
from ttosc_jax.cli.exits import command
from ttosc_jax.cli.flags import Parser, start_jax
from ttosc_jax.core.errors import InputError, check_choice, check_count, check_number
from ttosc_jax.support import files

FORMAT = 1
QUICK = ("scheduler", "latency", "stages")
LONG: tuple[str, ...] = (
    "device",
    "startup",
    "job",
    "small",
    "scaling",
    "learning",
    "policies",
    "live",
)
LONG += ("generalist", "population")
PARTS = (*QUICK, "sizes", "costs", "learners", "placement", "records", "gpu", *LONG)
DRAWN = ("scaling", "placement")


@command
def main(arguments: Sequence[str] | None) -> None:
    parser = Parser("bench", __doc__, "[PART ...] ")
    add = parser.add_argument
    add("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} or all. [the first three]")
    add("--num-envs", type=int, default=256, metavar="N", help="Environments in a batch. [256]")
    add("--repeats", type=int, default=7, metavar="N", help="Turns of each contender. [7]")
    add("--cap-minutes", type=float, default=20, metavar="X", help="For a run in learning. [20]")
    add("--time-limit", type=float, default=60, metavar="SECONDS", help="For a solver. [60]")
    add("--instances", nargs="+", default=(), metavar="PATH", help="Files or folders for records.")
    add("--against", metavar="DIR", help="Another checkout, for device, job and small.")
    add("--trace", nargs="+", default=(), metavar="FILE", help="For policies and generalist.")
    parser.add_out("A new folder for bench.json and the plots.")
    parser.add_json("Print JSON in place of the tables.")
    parsed = parser.parse(arguments)
    for name in parsed.parts:
        check_choice("part", name, (*PARTS, "all"))
    check_count("--repeats", parsed.repeats)
    check_number("--cap-minutes", parsed.cap_minutes, positive=True)
    check_number("--time-limit", parsed.time_limit, most=1e9, positive=True)
    against = None if parsed.against is None else files.as_path(parsed.against)
    if against and not (against / "ttosc_jax" / "train.py").is_file():
        raise InputError(f"{against} is no checkout of this project: it lacks ttosc_jax/train.py.")
    paths = [files.as_path(name) for name in parsed.instances]
    instances = [x for p in paths for x in (sorted(p.glob("[!.]*")) if p.is_dir() else [p])]
    if not instances and (paths or "records" in parsed.parts):
        raise InputError("records needs --instances: files of Hash Code 2017 or of OR-Library.")
    config = ttosc_jax.Config(num_envs=parsed.num_envs)
    out = parsed.out is not None and files.free_path(parsed.out, "bench")

    # Or this process would take most of a GPU's memory, which those that it starts need.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    start_jax(sys.stderr, cache=False)  # so that compile times are real
    from ttosc_jax.runs.memory import check_memory
    from ttosc_jax.scenarios.world import build_world
    from ttosc_jax.studies.benchmarks import gpu, machine, plots, report
    from ttosc_jax.support.runtime import numerics

    check_memory(build_world(config))
    results: dict[str, Any] = {"format": FORMAT, "machine": machine.describe()}
    if set(machine.PEERS) - set(results["machine"]["packages"]):
        print(report.MISSING_PEERS, file=sys.stderr)
    if out:
        out.mkdir(parents=True, exist_ok=True)
    given: dict[str, Any] = {
        "startup": (config,),
        "scaling": (),
        "gpu": (config,),
        "small": (parsed.repeats, against),
        "learning": (config, 60 * parsed.cap_minutes),
        "policies": (config, parsed.trace),
        "generalist": (config, parsed.trace, parsed.repeats),
        "population": (config,),
        "placement": (config, parsed.time_limit),
        "records": (instances, parsed.time_limit),
        "live": (min(parsed.repeats, 5),),
        "device": (config, parsed.repeats, against),
        "job": (config, parsed.repeats, against),
    }
    able = {"gpu": gpu.has_plugin(), "records": bool(instances)}
    every = [name for name in PARTS if able.get(name, True)]
    asked = [*parsed.parts, *["records"] * bool(instances)] or QUICK
    for name in every if "all" in asked else dict.fromkeys(asked):
        print(f"Measuring {name} ...", file=sys.stderr, flush=True)
        part = importlib.import_module(f"ttosc_jax.studies.benchmarks.{name}")
        results[name] = numerics()(part.measure)(*given.get(name, (config, parsed.repeats)))
        if not parsed.json:
            print(f"\n{getattr(report, name)(results[name])}\n", flush=True)
        if out:
            files.write_json(out / "bench.json", results)
            if name in DRAWN:
                getattr(plots, name)(results[name], out / f"{name}.png")
    if parsed.json:
        print(json.dumps(results))
