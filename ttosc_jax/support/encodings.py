"""The encoding of a user's file."""

from typing import Any

from ttosc_jax.core.errors import InputError

# What Linux, Windows and spreadsheets write. UTF-16 and UTF-32 are known by their marks.
UNMARKED = ["utf-8", "windows-1252"]


def decoded(path: object, content: bytes) -> Any:
    """It has the text as `unicode_markup`, and its `original_encoding`."""
    from bs4 import UnicodeDammit  # slow to load, and many commands read no file

    found = UnicodeDammit(content or b" ", user_encodings=UNMARKED)
    if found.contains_replacement_characters or not str(found.original_encoding).startswith(
        ("utf", *UNMARKED)
    ):
        raise InputError(f"{path} is not UTF-8, UTF-16 or Windows-1252 text.")
    return found
