"""From a command's flags to its config."""

import argparse
from pathlib import Path

from ttosc_jax.cli.flags import Parser, given_settings
from ttosc_jax.config import Config
from ttosc_jax.config_file import load_config
from ttosc_jax.errors import InputError

EXAMPLE = Path(__file__).parents[1] / "example"
EXAMPLE_FILES = {"sites": "sites.csv", "services": "services.csv", "trace": "requests.csv.gz"}


def add_input_flags(parser: Parser) -> None:
    parser.add_argument("--config", metavar="FILE", help="A TOML file of settings.")
    parser.add_argument("--example", action="store_true", help="Use the example's files.")


def config_from(parsed: argparse.Namespace) -> Config:
    """Flags override the example, which overrides the config file."""
    settings = given_settings(parsed)
    config = Config() if parsed.config is None else load_config(parsed.config)
    if getattr(parsed, "example", False):
        config = config.replace(**{name: EXAMPLE / file for name, file in EXAMPLE_FILES.items()})
    config = config.replace(**settings)
    for size, table in (("num_cells", "sites"), ("num_services", "services")):
        if size in settings and getattr(config.files, table):
            flag = size.replace("_", "-")
            raise InputError(f"All rows of --{table} are used, so --{flag} does not apply.")
    return config
