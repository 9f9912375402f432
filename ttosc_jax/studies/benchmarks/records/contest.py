"""`plan_deployment` with its defaults, and HiGHS, each under the same time limit."""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ttosc_jax.core.errors import InputError
from ttosc_jax.planning.placement.planner import plan_deployment
from ttosc_jax.studies.benchmarks.records.files import Numbers
from ttosc_jax.studies.benchmarks.records.hash_code import HashCode
from ttosc_jax.studies.benchmarks.records.p_median import PMedian
from ttosc_jax.support.budget import Budget, within

# By the numbers in a file's first line.
KINDS: dict[int, Any] = {5: HashCode, 3: PMedian}


def read_instance(path: Path) -> HashCode | PMedian:
    numbers = Numbers(path)
    if numbers.in_first_line not in KINDS:
        raise InputError(
            f"{path} begins with {numbers.in_first_line} number(s). An instance of Hash Code "
            "begins with 5, and a p-median problem with 3."
        )
    instance = KINDS[numbers.in_first_line](numbers)
    numbers.end()
    return instance


def measure(paths: Sequence[Path], limit_s: float) -> dict[str, Any]:
    instances = {str(path): read_instance(path) for path in paths}
    return {"limit_s": limit_s, "files": {n: _contest(x, limit_s) for n, x in instances.items()}}


def _contest(instance: HashCode | PMedian, limit_s: float) -> dict[str, Any]:
    start = time.perf_counter()
    with within(Budget(limit_s)):
        ours = np.asarray(plan_deployment(**instance.problem()))
    between = time.perf_counter()
    theirs, proved = instance.program().solve(limit_s)
    return {
        "kind": instance.kind,
        "plan_deployment": {"score": instance.score(ours), "seconds": between - start},
        "HiGHS": {
            "score": None if theirs is None else instance.score(theirs),
            "seconds": time.perf_counter() - between,
            "optimal": proved,
        },
    }
