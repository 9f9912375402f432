"""The columns of the service table that state rules."""

import re
from collections.abc import Sequence

import numpy as np

from ttosc_jax.core.errors import InputError, suggest
from ttosc_jax.inputs.rows import clean_name
from ttosc_jax.inputs.sheet import BLANKS, Column, Sheet

COUNTS = tuple(Column(role, units={}, most=1e6) for role in ("min_replicas", "max_replicas"))
PAIRS = tuple(Column(role, may_be_empty=True) for role in ("pinned", "forbidden"))
RULE_COLUMNS = (*COUNTS, *PAIRS)
WITHOUT = "--no-rules leaves the column out."


def read_rules(sheet: Sheet, cells: Sequence[str]) -> dict[str, np.ndarray]:
    """The arrays of `Rules` that the table fills. A blank cell sets no rule."""
    found = {}
    for column, blank in zip(COUNTS, (0, np.inf), strict=True):
        counts = sheet.values[column.role]
        for row in np.flatnonzero(counts % 1 > 0)[:1]:
            raise InputError(f"{sheet.cell(row, column.role)} must be a whole number.")
        if not np.isnan(counts).all():
            found[column.role] = np.where(np.isnan(counts), blank, counts)
    index = {name: i for i, name in enumerate(cells)}
    for column in PAIRS:
        pairs = np.zeros((len(cells), len(sheet.places)), bool)
        for row, text in enumerate(sheet.values[column.role]):
            if isinstance(text, str) and (text in index or text.casefold() not in BLANKS):
                pairs[_sites(text, index, sheet.cell(row, column.role)), row] = True
        if pairs.any():
            found[column.role] = pairs
    return found


def _sites(text: str, index: dict[str, int], where: str) -> list[int]:
    """A name may hold a comma or a space, so the first way of splitting that names sites counts."""
    if not index:
        raise InputError(f"{where} names sites, so give --sites or --topology too. {WITHOUT}")
    readings = [
        [name for part in re.split(marks, text) if (name := clean_name(part))]
        for marks in (r"\Z", "[;|\n]", "[;|,\n]", r"[;|,\s]")
    ]
    for names in readings:
        if all(name in index for name in names):
            return [index[name] for name in names]
    unknown = next(name for name in readings[2] if name not in index)
    hint = suggest(unknown, list(index)) if len(index) <= 200 else ""
    raise InputError(f"{where}: the network has no site {unknown!r}. {hint} {WITHOUT}")
