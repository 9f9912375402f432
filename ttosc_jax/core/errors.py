"""The error for bad input, and checks shared by everything that takes input."""

import difflib
import importlib
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. Commands print its message without a traceback."""


def explain(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return str(error)


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown `name`: the nearest known one, or all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(name, known, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from: {', '.join(known)}."


def some(items: Sequence[Any], most: int, shown: Callable[[Any], str] = repr) -> str:
    """A list for a message, which says so if it is cut short."""
    more = f" and {len(items) - most:,} more" * (len(items) > most)
    return ", ".join(map(shown, items[:most])) + more


def import_extra(module: str, extra: str, user: str) -> Any:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError:
        raise InputError(
            f"{user} needs {module}. In a clone: pip install '.[{extra}]'. Otherwise: "
            f"pip install 'ttosc_jax[{extra}] @ URL'"
        ) from None


def check_choice(name: str, value: Any, known: Iterable[str]) -> None:
    if value not in (known := list(known)):
        raise InputError(f"Unknown {name} {value!r}. {suggest(str(value), known)}")


def check_type(name: str, value: Any, kind: type) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be a {kind.__name__}, got {type(value).__name__}.")


def check_count(name: str, value: Any, least: int = 1, most: int = 2**31 - 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be a whole number, got {value!r}.")
    if int(value) < least:
        raise InputError(f"{name} must be at least {least}, got {value}.")
    if int(value) > most:
        raise InputError(f"{name} must be at most {most:,}, got {value}.")


def check_number(
    name: str, value: Any, least: float = 0, most: float = math.inf, *, positive: bool = False
) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}.")
    if positive and float(value) <= 0:
        raise InputError(f"{name} must be above 0, got {value}.")
    if not least <= float(value) <= most:
        limits = f"at least {least:g}" if most == math.inf else f"between {least:g} and {most:g}"
        raise InputError(f"{name} must be {limits}, got {value}.")


def check_format(place: object, found: Any, newest: int) -> None:
    """Refuse a stored file whose version this release does not know."""
    check_count(f"The format of {place}", found)
    if found > newest:
        raise InputError(
            f"{place} has format {found!r}, but this release reads formats up to {newest}. "
            "If a newer release wrote it, upgrade ttosc_jax."
        )
