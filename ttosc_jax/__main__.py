"""`ttosc NAME` and `python -m ttosc_jax NAME`."""

import importlib
import sys

from ttosc_jax import __version__
from ttosc_jax.core.errors import suggest

COMMANDS = {
    "train": "train agents, then compare them with the baselines",
    "evaluate": "compare trained runs and the baselines on held-out demand",
    "describe": "say what your log and tables hold, and how they are read",
    "plan": "plan your network's next frame, with a back-test and a report",
    "export": "write a plan for HAProxy, Envoy or Kubernetes",
    "control": "follow demand, and keep the export and its proxies up to date",
    "reproduce": "redraw the paper's figures and judge its claims",
    "scoreboard": "score policies and learners on the named tasks",
    "bench": "measure speed beside DAQP, CVXPY and PyTorch",
}


def main() -> int:
    name, *arguments = sys.argv[1:] or ["--help"]
    if name in COMMANDS:
        return importlib.import_module(f"ttosc_jax.{name}").main(arguments)
    if name == "--version":
        print(__version__)
    elif name in ("-h", "--help"):
        lines = (f"  {command:12}{about}" for command, about in COMMANDS.items())
        print("usage: ttosc COMMAND [--help] [flags]\n", *lines, sep="\n")
    else:
        print(f"Error: Unknown command {name!r}. {suggest(name, COMMANDS)}", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
