"""A whole `train`, from an empty cache to its results, in turns with another checkout."""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.config.whole import Config
from ttosc_jax.runs import metrics
from ttosc_jax.studies.benchmarks.fresh import run_python, with_cache
from ttosc_jax.studies.benchmarks.timing import spread


def measure(config: Config, repeats: int, against: Path | None) -> dict[str, Any]:
    trees = checkouts(against)
    turns = [{name: _cold(tree, config) for name, tree in trees.items()} for _ in range(repeats)]
    return {
        name: spread([turn[name]["seconds"] for turn in turns])
        | {"delay_s": turns[0][name]["delay_s"]}
        for name in trees
    }


def checkouts(against: Path | None) -> dict[str, Path]:
    return {"ttosc_jax": Path(__file__).parents[3]} | ({str(against): against} if against else {})


def timed(tree: Path, folder: str, *arguments: str) -> float:
    """Python's seconds with these `arguments` on the checkout `tree`. `folder` has its cache."""
    environment = with_cache(str(Path(folder, "cache"))) | {"PYTHONPATH": str(tree.resolve())}
    start = time.perf_counter()
    run_python(f"A job in {tree}", arguments, environment, folder)
    return time.perf_counter() - start


def trained(tree: Path, config: Config, folder: str, name: str) -> dict[str, float]:
    """The figures of a run in `folder`, which may have the cache of an earlier one."""
    flags = ("--num-envs", str(config.num_envs), "--out", name)
    seconds, run = timed(tree, folder, "-m", "ttosc_jax.train", *flags), Path(folder, name)
    results, curve = json.loads((run / "results.json").read_bytes()), metrics.read(run)
    return {
        "seconds": seconds,
        "delay_s": results["policies"]["ttosc"]["delay_s"],
        "frames_per_s": float(np.median(np.diff(curve["frames"]) / np.diff(curve["seconds"]))),
    }


def _cold(tree: Path, config: Config) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        return trained(tree, config, folder, "run")
