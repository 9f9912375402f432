"""Configs as TOML files. A file lists only what differs from the defaults, or everything."""

import os
import tomllib
from typing import Any

import tomli_w

from ttosc_jax.config.whole import SECTION_OF, SECTIONS, Config
from ttosc_jax.core.errors import InputError, check_choice, check_format
from ttosc_jax.support.encodings import decoded
from ttosc_jax.support.files import as_path

FORMAT = 1
# A file with these was written whole, to keep its meaning when defaults change. If it is older
# than a setting, it means what was done then.
WHOLE = {
    "checkpoint_every",
    "scenario_seed",
    "anneal_episodes",
    "max_iterations",
    "bound_steps",
    "train_share",
}
EARLIER = {"group_size": 1, "routing": "auto", "sampled_together": 1}


def load_config(path: str | os.PathLike[str]) -> Config:
    """Read a `Config` from the TOML file at `path`.

    Settings that the file leaves out keep their defaults. A run's `config.toml` is such a file.
    """
    try:
        document = tomllib.loads(decoded(path, as_path(path).read_bytes()).unicode_markup)
    except OSError as error:
        raise InputError(f"Cannot read the config {path}: {error.strerror}.") from None
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply for a config.") from None
    if not document:
        raise InputError(f"The config {path} is empty.")
    check_format(path, document.pop("format", FORMAT), FORMAT)
    try:
        settings = _flatten(document)
        return Config().replace(**(EARLIER if settings.keys() >= WHOLE else {}) | settings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RecursionError:
        raise InputError(f"{path} is nested too deeply for a config.") from None


def config_toml(config: Config) -> str:
    """Every setting, so that the file means the same when the defaults change."""
    document: dict[str, Any] = {"format": FORMAT}
    for name, value in config.settings().items():
        section = SECTION_OF[name]
        if value is not None:
            (document.setdefault(section, {}) if section else document)[name] = value
    return tomli_w.dumps(document)


def _flatten(document: dict[str, Any]) -> dict[str, Any]:
    settings: dict[str, Any] = {}
    for key, value in document.items():
        if isinstance(value, dict):
            check_choice("section", key, SECTIONS)
        if key in SECTIONS and not isinstance(value, dict):
            raise InputError(f"{key} must be a section, [{key}].")
        for name, entry in (value if key in SECTIONS else {key: value}).items():
            home = SECTION_OF.get(name)
            if key in SECTIONS and home is not None and home != key:
                place = f"in [{home}]" if home else "above the first section"
                raise InputError(f"{name} belongs {place}, not in [{key}].")
            if name in settings:
                raise InputError(f"{name} is set twice.")
            settings[name] = entry
    return settings
