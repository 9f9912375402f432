"""From starting `train` to its first update, with an empty cache and with a filled one."""

import itertools
import math
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from ttosc_jax.config.file import config_toml
from ttosc_jax.config.whole import Config
from ttosc_jax.studies.benchmarks.fresh import with_cache
from ttosc_jax.studies.benchmarks.timing import spread

PAIRS = 3


def measure(config: Config) -> dict[str, Any]:
    starts: dict[str, list[float]] = {"first": [], "second": []}
    for _ in range(PAIRS):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "config.toml").write_text(config_toml(config))
            for name, seconds in starts.items():
                seconds.append(_start(Path(folder), name, config))
    return {name: spread(seconds) for name, seconds in starts.items()}


def _start(folder: Path, name: str, config: Config) -> float:
    flags = ["--config", str(folder / "config.toml"), "--out", str(folder / name)]
    command, start = [sys.executable, "-m", "ttosc_jax.train", *flags], time.perf_counter()
    environment = with_cache(str(folder / "cache"))
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            lines = (line for line in process.stdout or () if line.startswith("episode "))
            ends = [time.perf_counter() - start for _ in itertools.islice(lines, 2)]
        finally:
            process.kill()
    if len(ends) < 2:
        raise ChildProcessError("train ended before its second episode")
    # An episode is one call, so the frames after the first update are taken off at the next's pace.
    before = 1 + math.ceil(config.learner.batch_size / config.num_envs)
    return ends[0] - (ends[1] - ends[0]) * max(0, 1 - before / config.scenario.frames_per_episode)
