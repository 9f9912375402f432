"""A whole `train`, from an empty cache to its results, in turns with another checkout."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from ttosc_jax.config.whole import Config
from ttosc_jax.studies.benchmarks.fresh import with_cache
from ttosc_jax.studies.benchmarks.timing import spread


def measure(config: Config, repeats: int, against: Path | None) -> dict[str, Any]:
    trees = {"ttosc_jax": Path(__file__).parents[3]} | ({str(against): against} if against else {})
    turns = [{name: _train(tree, config) for name, tree in trees.items()} for _ in range(repeats)]
    return {
        name: spread([turn[name][0] for turn in turns]) | {"delay_s": turns[0][name][1]}
        for name in trees
    }


def _train(tree: Path, config: Config) -> tuple[float, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "ttosc_jax.train", "--num-envs", str(config.num_envs)]
        environment = with_cache(os.path.join(folder, "cache")) | {
            "PYTHONPATH": str(tree.resolve())
        }
        start = time.perf_counter()
        done = subprocess.run(
            [*command, "--out", "run"],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
            check=False,
        )
        seconds = time.perf_counter() - start
        if done.returncode:
            raise ChildProcessError(f"Training in {tree} failed: {done.stderr.strip()[-500:]}")
        results = json.loads(Path(folder, "run", "results.json").read_bytes())
    return seconds, results["policies"]["ttosc"]["delay_s"]
