"""Run a measurement in a new process, with nothing compiled and its own peak of memory."""

import importlib
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from typing import Any

from ttosc_jax.config.whole import Config


def in_fresh_process(
    function: Callable[..., Any],
    config: Config,
    *arguments: Any,
    variables: dict[str, str] | None = None,
) -> Any:
    """`function(config, *arguments)`, where the arguments and the result are plain data."""
    job = json.dumps([function.__module__, function.__name__, config.settings(), arguments])
    with tempfile.TemporaryDirectory() as cache:
        environment = with_cache(cache) | (variables or {})
        printed = run_python(
            f"The measurement {function.__name__}", ["-m", __name__, job], environment
        )
    return json.loads(printed.splitlines()[-1])


def run_python(
    what: str, arguments: Sequence[str], environment: dict[str, str], folder: str | None = None
) -> str:
    """What a new Python prints. If it fails, the error says `what` did."""
    command = [sys.executable, *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    if done.returncode:
        cause = done.stderr.strip()[-500:] or f"exit status {done.returncode}"
        raise ChildProcessError(f"{what} failed: {cause}")
    return done.stdout


def with_cache(folder: str) -> dict[str, str]:
    return {**os.environ, "JAX_COMPILATION_CACHE_DIR": folder}


if __name__ == "__main__":
    from ttosc_jax.support.runtime import configure_jax, numerics

    configure_jax()
    module, name, settings, given = json.loads(sys.argv[1])
    chosen = getattr(importlib.import_module(module), name)
    print(json.dumps(numerics()(chosen)(Config().replace(**settings), *given)))
