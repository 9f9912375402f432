"""From starting `train` to the end of its first episode, with an empty cache and a filled one."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from ttosc_jax.benchmarks.fresh import with_cache
from ttosc_jax.benchmarks.timing import spread
from ttosc_jax.config import Config
from ttosc_jax.config_file import config_toml

PAIRS = 3


def measure(config: Config) -> dict[str, Any]:
    starts: dict[str, list[float]] = {"first": [], "second": []}
    for _ in range(PAIRS):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "config.toml").write_text(config_toml(config))
            for name, seconds in starts.items():
                seconds.append(_start(Path(folder), name))
    return {name: spread(seconds) for name, seconds in starts.items()}


def _start(folder: Path, name: str) -> float:
    flags = ["--config", str(folder / "config.toml"), "--out", str(folder / name)]
    command, start = [sys.executable, "-m", "ttosc_jax.train", *flags], time.perf_counter()
    environment = with_cache(str(folder / "cache"))
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            if not any(line.startswith("episode 1/") for line in process.stdout or ()):
                raise ChildProcessError("train ended before its first episode")
            return time.perf_counter() - start
        finally:
            process.kill()
