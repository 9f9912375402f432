"""A section of the config checks each setting by its type and its limits."""

import dataclasses
import types
import typing
from typing import Any, Literal

from ttosc_jax.core.errors import InputError, check_choice, check_count, check_number

# A file, a glob, or several of them.
Paths = tuple[str, ...] | str | None


def setting(default: Any, **limits: Any) -> Any:
    """`limits` are those of `check_count` or `check_number`, or the `choices`."""
    return dataclasses.field(default=default, metadata=limits)


@dataclasses.dataclass(frozen=True)
class Section:
    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = _checked(field.name, field.type, getattr(self, field.name), field.metadata)
            object.__setattr__(self, field.name, value)


def _checked(name: str, kind: Any, value: Any, limits: Any) -> Any:
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    values = tuple(value) if isinstance(value, list | tuple) else (value,)
    if origin in (types.UnionType, typing.Union):
        if value is None or kind != Paths:
            return value if value is None else _checked(name, parts[0], value, limits)
        if not values or not all(isinstance(path, str) and path for path in values):
            raise InputError(f"{name} must be text that names a file, or a list, got {value!r}.")
        return values[0] if len(values) == 1 else values
    if origin is tuple:  # a lone number is a list of one
        if parts[0] is str and not isinstance(value, list | tuple):
            raise InputError(f"{name} must be a list of names, got {value!r}.")
        if parts[0] is not str and not values:
            raise InputError(f"{name} must list at least one number.")
        values = tuple(_checked(name, parts[0], each, limits) for each in values)
        if parts[1] is not ... and (len(values) != 2 or values[0] > values[1]):
            raise InputError(f"{name} must be a lowest and a highest value, got {list(values)}.")
        return values
    if origin is Literal or "choices" in limits:
        check_choice(name.removesuffix("s"), value, parts or limits["choices"])
    elif kind in (int, float):
        (check_count if kind is int else check_number)(name, value, **limits)
    elif kind in (bool, str) and not isinstance(value, kind):
        raise InputError(
            f"{name} must be {'text' if kind is str else 'true or false'}, got {value!r}."
        )
    return value
