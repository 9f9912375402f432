"""A flag for every setting, with the setting's type and docstring."""

import argparse
import dataclasses
import inspect
import types
import typing
from collections.abc import Sequence
from typing import Any, Literal, NoReturn

import docstring_parser

from ttosc_jax.config import SECTION_OF, SECTIONS, Config
from ttosc_jax.errors import InputError, suggest

PLACEHOLDERS = {int: "N", float: "X", str: "TEXT"}


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str | None) -> None:
        # An abbreviation that works today would break when a later flag shares it.
        super().__init__(
            prog=f"ttosc {command}",
            usage="%(prog)s [flags]",
            description=description,
            allow_abbrev=False,
        )

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")

    def parse(self, arguments: Sequence[str] | None) -> argparse.Namespace:
        parsed, unknown = self.parse_known_args(arguments)
        if unknown and unknown[0].startswith("-"):
            flag = unknown[0].split("=")[0]
            raise InputError(f"Unknown flag {flag}. {suggest(flag, self._option_string_actions)}")
        if unknown:
            self.error(f"Unexpected argument {unknown[0]!r}")
        return parsed

    def add_settings(self, sections: Sequence[str] = ("", *SECTIONS)) -> None:
        """Only flags that were given reach the result, so that they can override any config."""
        for section in sections:
            kind = SECTIONS.get(section, Config)
            about = (inspect.getdoc(kind) or "").split("\n")[0] if section else None
            group = self.add_argument_group(section or "run", about)
            documented = docstring_parser.parse_from_object(kind).params
            texts = {param.arg_name: param.description or "" for param in documented}
            for field in dataclasses.fields(kind):
                if field.name not in SECTIONS:
                    text = f"{texts.get(field.name, '')} {_default_text(field.default)}"
                    group.add_argument(
                        f"--{field.name.replace('_', '-')}",
                        default=argparse.SUPPRESS,
                        help=text.replace("%", "%%"),
                        **_form(field.type),
                    )


def given_settings(parsed: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(parsed).items() if name in SECTION_OF}


def _default_text(default: Any) -> str:
    values = default if isinstance(default, tuple) else (default,)
    return "" if default in (None, ()) else f"[{' '.join(map(str, values))}]"


def _form(kind: Any) -> dict[str, Any]:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (types.UnionType, typing.Union):
        return _form(parts[0])
    if origin is Literal:  # the config checks it, and suggests the nearest
        return {"metavar": "|".join(parts)}
    if origin is tuple:
        return _form(parts[0]) | {"nargs": "+" if parts[-1] is ... else len(parts)}
    if kind is bool:
        return {"action": argparse.BooleanOptionalAction}
    return {"type": kind, "metavar": PLACEHOLDERS[kind]}
