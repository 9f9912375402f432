"""A flag for every setting, with its type and docstring, and the config that flags make."""

import argparse
import atexit
import dataclasses
import gc
import inspect
import os
import sys
import types
import typing
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NoReturn

import docstring_parser

import ttosc_jax
from ttosc_jax.config.algorithms import VARYING
from ttosc_jax.config.file import load_config
from ttosc_jax.config.tasks import TASKS, task_config
from ttosc_jax.config.whole import SECTION_OF, SECTIONS, Config
from ttosc_jax.core.errors import InputError, suggest

PLACEHOLDERS = {int: "N", float: "X", str: "TEXT"}
# The settings that `--help` shows, where a command has them.
COMMON = """algorithm num_envs episodes seed num_cells num_services slots_per_frame storage_gb
    cpu_ghz trace prometheus slot_seconds sites services topology delay_model baselines
    split routing"""
EXAMPLE = Path(__file__).parents[1] / "example"
EXAMPLE_FILES = {"sites": "sites.csv", "services": "services.csv", "links": "links.csv"}
EXAMPLE_FILES["trace"] = "requests.csv.gz"


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None, operands: str = "") -> None:
        # An abbreviation that works today would break when a later flag shares it.
        usage = f"%(prog)s {operands}[flags]"
        super().__init__(f"ttosc {command}", usage, description, allow_abbrev=False)
        self.add_argument("--help-all", action="help", help="show every flag and exit")
        self.rare: list[argparse.Action] = []  # shown only by --help-all

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")

    def parse(self, arguments: Sequence[str] | None) -> argparse.Namespace:
        if "--help-all" not in (sys.argv if arguments is None else arguments):
            for action in self.rare:
                action.help = argparse.SUPPRESS
            for group in self._action_groups:
                group.description = None
        parsed, unknown = self.parse_known_args(arguments)
        if unknown and unknown[0].startswith("-"):
            flag = unknown[0].split("=")[0]
            raise InputError(f"Unknown flag {flag}. {suggest(flag, self._option_string_actions)}")
        if unknown:
            self.error(f"Unexpected argument {unknown[0]!r}")
        return parsed

    def add_settings(self, sections: Sequence[str] = ("", *SECTIONS)) -> None:
        """Only flags that were given reach the result, so that they can override any config."""
        defaults = Config().settings()
        for section in sections:
            kind = SECTIONS.get(section, Config)
            about = (inspect.getdoc(kind) or "").split("\n")[0] if section else None
            group = self.add_argument_group(section or "run", about)
            documented = docstring_parser.parse_from_object(kind).params
            texts = {param.arg_name: param.description or "" for param in documented}
            for field in dataclasses.fields(kind):
                if field.name not in SECTIONS:
                    default = _default_text(field.name, defaults[field.name])
                    text = f"{texts.get(field.name, '')} {default}"
                    action = group.add_argument(
                        f"--{field.name.replace('_', '-')}",
                        default=argparse.SUPPRESS,
                        help=text.replace("%", "%%"),
                        **_form(field.type),
                    )
                    self.rare += [action] * (field.name not in COMMON.split())

    def hide(self, flag: str) -> None:
        """A setting of a section that the command has, but which it does not use."""
        self._option_string_actions[flag].help = argparse.SUPPRESS

    def make_rare(self, *flags: str) -> None:
        self.rare += [self._option_string_actions[flag] for flag in flags]

    def add_out(self, about: str) -> None:
        self.add_argument("--out", metavar="DIR", help=about)

    def add_json(self, about: str = "Print JSON in place of the table.") -> None:
        self.add_argument("--json", action="store_true", help=about)

    def add_config(self, about: str = "A TOML file of settings.") -> None:
        self.add_argument("--config", metavar="FILE", help=about)
        about = f"In place of --config: {', '.join(TASKS)}."
        self.add_argument("--task", metavar="NAME", help=about)

    def add_operating(self) -> None:
        """What `plan` and `control` have in common, besides their inputs."""
        about = "The present deployment: site and service."
        self.add_argument("--today", nargs="+", metavar="FILE", help=about)
        about = "Multiply all demand by this. [1]"
        self.add_argument("--scale", type=float, default=1, metavar="X", help=about)
        about = "Requests a second that the cloud can take. [any number]"
        self.add_argument("--cloud-capacity", type=float, metavar="X", help=about)
        about = "A service keeps up to so many of --today's replicas. [2]"
        self.add_argument("--keep-replicas", type=int, default=2, metavar="N", help=about)
        self.add_settings(("log", "files", "scenario", "dynamics", "costs", "solver", "evaluation"))
        self.hide("--baselines")

    def add_inputs(self) -> None:
        self.add_config()
        self.add_argument("--example", action="store_true", help="Use the example's files.")


def start_jax(stream: Any, *, cache: bool = True) -> None:
    print("Starting JAX ...", file=stream, flush=True)
    ttosc_jax.configure_jax(cache=cache)
    if cache and _is_the_program():
        import jax

        if "JAX_CPU_ENABLE_ASYNC_DISPATCH" not in os.environ:
            # Each of our threads waits for its program, and handing it over costs a search a tenth.
            jax.config.update("jax_cpu_enable_async_dispatch", False)
        from ttosc_jax.support.cache import traces_folder
        from ttosc_jax.support.traces import keep_traces

        keep_traces(traces_folder())
        atexit.register(gc.freeze)  # or Python looks over every object once more as it ends


def _is_the_program() -> bool:
    """Whether Python was started for one of our commands, so that no other code has run."""
    spec = getattr(sys.modules["__main__"], "__spec__", None)
    if spec and spec.name.startswith("ttosc_jax."):
        return True
    return Path(getattr(sys.modules["__main__"], "__file__", "")).name == "ttosc"


def config_from(parsed: argparse.Namespace) -> Config:
    """Flags override the example, and that the config file."""
    settings = given_settings(parsed)
    if parsed.task is not None and parsed.config is not None:
        raise InputError("Give either --task or --config. Other flags can change either.")
    config = Config() if parsed.task is None else task_config(parsed.task)
    config = config if parsed.config is None else load_config(parsed.config)
    if getattr(parsed, "example", False):
        config = config.replace(**{n: EXAMPLE / "operator" / x for n, x in EXAMPLE_FILES.items()})
    config = config.replace(**settings)
    sizes = {"sites": "num_cells", "topology": "num_cells", "services": "num_services"}
    for table, size in sizes.items():
        if size in settings and getattr(config.files, table):
            flag = size.replace("_", "-")
            raise InputError(f"All rows of --{table} are used, so --{flag} does not apply.")
    return config


def names_a_config(parsed: argparse.Namespace) -> bool:
    return parsed.config is not None or parsed.task is not None or getattr(parsed, "example", False)


def check_no_config(parsed: argparse.Namespace) -> None:
    """For a command that was given a run."""
    if names_a_config(parsed):
        flags = ", ".join(f"--{name}" for name in ("config", "task", "example") if name in parsed)
        raise InputError(f"A run brings its own config. Drop {flags}; other flags change it.")


def given_settings(parsed: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(parsed).items() if name in SECTION_OF}


def _default_text(name: str, default: Any) -> str:
    values = " ".join(map(str, default if isinstance(default, tuple) else (default,)))
    return "" if default in (None, ()) else f"[{values}{' for ttosc' * (name in VARYING)}]"


class _Switch(argparse.Action):
    """`--NAME` and `--no-NAME`. argparse's own would take `--no-rules` for `no_rules` off."""

    def __init__(self, option_strings: list[str], dest: str, **options: Any) -> None:
        (flag,) = option_strings
        super().__init__([flag, f"--no-{flag[2:]}"], dest, nargs=0, **options)

    def __call__(self, parser: Any, parsed: Any, values: Any, flag: str | None = None) -> None:
        setattr(parsed, self.dest, flag == self.option_strings[0])


def _form(kind: Any) -> dict[str, Any]:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return _form(parts[0])
    if origin is Literal:  # the config checks it, and suggests the nearest
        return {"metavar": "|".join(parts)}
    if origin is tuple:
        return _form(parts[0]) | {"nargs": "+" if parts[-1] is ... else len(parts)}
    if kind is bool:
        return {"action": _Switch}
    return {"type": kind, "metavar": PLACEHOLDERS[kind]}
