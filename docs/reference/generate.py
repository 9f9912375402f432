"""A hook for MkDocs. It appends to each page of this folder what the code says of itself."""

import contextlib
import dataclasses
import html
import importlib
import io
import os
import re
from collections.abc import Iterator
from typing import Any

import docstring_parser

import ttosc_jax
from ttosc_jax import adapters, learners
from ttosc_jax.__main__ import COMMANDS
from ttosc_jax.config.algorithms import VARYING
from ttosc_jax.config.whole import SECTION_OF, SECTIONS, Config

# Its fields are on the page of settings.
CONFIG_OPTIONS = """
    options: {members: [replace, settings], show_signature: false}"""


def python() -> Iterator[str]:
    for module in (ttosc_jax, learners, adapters):
        for name in sorted({*module.__all__} - {"learners"}):
            yield f"::: {module.__name__}.{name}" + CONFIG_OPTIONS * (name == "Config")


def commands() -> Iterator[str]:
    os.environ["COLUMNS"] = "90"
    for name in COMMANDS:
        with contextlib.redirect_stdout(said := io.StringIO()), contextlib.suppress(SystemExit):
            importlib.import_module(f"ttosc_jax.{name}").main(["--help-all"])
        groups = {x.partition(":")[0]: x for x in re.split(r"\n\n(?=\S)", said.getvalue())}
        sections = [x for x in groups if x in ("run", *SECTIONS)]
        rest = "\n\n".join(text for title, text in groups.items() if title not in sections)
        yield f"## {name}\n\n```text\n{rest.strip()}\n```"
        if sections:
            links = ", ".join(f"[{x}](settings.md#{x})" for x in sections)
            yield f"It also takes the settings of {links}."


def settings() -> Iterator[str]:
    for section, kind in {"run": Config, **SECTIONS}.items():
        described = docstring_parser.parse_from_object(kind)
        texts = {
            x.arg_name: html.escape(" ".join((x.description or "").split()))
            for x in described.params
        }
        rows = ["| Setting | Default | Meaning |", "|---|---|---|"]
        for field in dataclasses.fields(kind):
            if (name := field.name) in SECTION_OF:
                default = _shown(Config().settings()[name]) + " for `ttosc`" * (name in VARYING)
                rows.append(f"| `{name}` | {default} | {texts[name].replace('|', '&#124;')} |")
        yield f"## {section}\n\n{described.short_description}\n\n" + "\n".join(rows)


def _shown(default: Any) -> str:
    values = default if isinstance(default, tuple) else (default,)
    return ", ".join(str(x) for x in values if x is not None)


PAGES = {f"reference/{write.__name__}.md": write for write in (python, commands, settings)}


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    write = PAGES.get(page.file.src_uri)
    return "\n\n".join([markdown, *write()]) if write else markdown
