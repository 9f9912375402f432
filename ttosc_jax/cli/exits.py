"""How a command ends: 2 for bad input, 1 when the machine fails it, 130 when interrupted."""

import contextlib
import functools
import gc
import io
import os
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from ttosc_jax.core.errors import InputError, explain
from ttosc_jax.support import files

Command = Callable[[Sequence[str] | None], None]


def command(body: Command) -> Callable[..., int]:
    @functools.wraps(body)
    def main(arguments: Sequence[str] | None = None) -> int:
        # Importing and tracing make many lasting objects, which the collector would keep visiting.
        gc.set_threshold(100_000)
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # a name that the terminal cannot show
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: _say(f"Warning: {message}")
                body(arguments)
        except InputError as error:
            _say(f"Error: {error}")
            return 2
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 1
        except OSError as error:
            _say(f"Error: {explain(error)}", *getattr(error, "__notes__", ()))
            return 1
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and "RESOURCE_EXHAUSTED" not in str(error):
                raise
            _say("Error: out of memory. Lower --num-envs, --replay-size or --eval-episodes.")
            return 1
        except KeyboardInterrupt as stop:
            _say(str(stop) or "Stopped.")
            return 130
        return 0

    return main


@contextlib.contextmanager
def resumable(folder: str) -> Iterator[Path]:
    """The folder of a study: a new one, or one with finished points. Ctrl-C says how to go on."""
    out = files.as_path(folder)
    if not (out / "points").is_dir():
        files.check_free(out)
    try:
        yield out
    except KeyboardInterrupt:
        advice = f"Stopped. {out} keeps the finished points: run it again."
        raise KeyboardInterrupt(advice) from None


def _say(*lines: str) -> None:
    print(*lines, sep="\n", file=sys.stderr, flush=True)
