"""Small jobs, from an empty cache and again, in turns with another checkout."""

import tempfile
from pathlib import Path
from typing import Any

from ttosc_jax.studies.benchmarks.job import checkouts, timed
from ttosc_jax.studies.benchmarks.timing import spread

# As a library call, it keeps no traces.
SNIPPET = """
import numpy as np, ttosc_jax as tt
network = tt.Network([0.3, 0.2, 0.4], [8, 16, 40], [1, 2, 5], [0.5, 0.7], [20, 50],
                     [[0, 500], [500, 0]], [5, 5], 10)
frames = np.random.default_rng(0).poisson(6, (30, 10, 2, 3))
policy = tt.make_policy("pretrained", network, frames[:-1])
policy.step(policy.init(), frames[-1])
"""
TINY = "--num-envs 8 --episodes 2 --num-cells 3 --num-services 8 --hidden-units 8 --eval-frames 8"
JOBS = {
    "plan --example": ("-m", "ttosc_jax.plan", "--example"),
    "a tiny train": ("-m", "ttosc_jax.train", *TINY.split()),
    "a first decision": ("-c", SNIPPET),
}


def measure(repeats: int, against: Path | None) -> dict[str, Any]:
    trees, found = checkouts(against), dict[str, Any]()
    for job, arguments in JOBS.items():
        turns = [{n: _twice(tree, arguments) for n, tree in trees.items()} for _ in range(repeats)]
        for place, cache in enumerate(("empty", "warm")):
            found[f"{job}, {cache} cache"] = {
                name: spread([turn[name][place] for turn in turns]) for name in trees
            }
    return found


def _twice(tree: Path, arguments: tuple[str, ...]) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        return [timed(tree, folder, *arguments) for _ in range(2)]
