"""A whole `train`, from an empty cache to its results, in turns with another checkout."""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

from ttosc_jax.config.whole import Config
from ttosc_jax.studies.benchmarks.fresh import run_python, with_cache
from ttosc_jax.studies.benchmarks.timing import spread


def measure(config: Config, repeats: int, against: Path | None) -> dict[str, Any]:
    trees = checkouts(against)
    turns = [{name: _train(tree, config) for name, tree in trees.items()} for _ in range(repeats)]
    return {
        name: spread([turn[name][0] for turn in turns]) | {"delay_s": turns[0][name][1]}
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


def _train(tree: Path, config: Config) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        flags = ("--num-envs", str(config.num_envs), "--out", "run")
        seconds = timed(tree, folder, "-m", "ttosc_jax.train", *flags)
        results = json.loads(Path(folder, "run", "results.json").read_bytes())
    return seconds, results["policies"]["ttosc"]["delay_s"]
