"""Cells that the paths of a log's files name: the file's own name, or else its folder's."""

import collections
import os
import re
from collections.abc import Collection
from pathlib import PurePath

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.rows import clean_name

ENDINGS = "access|log|txt|csv|tsv|jsonl?|ndjson|parquet|xlsx|gz|bz2|xz|zst"
# Folders and archives that divide a log by time.
PERIOD = re.compile(
    r"old|archives?|rotated|backups?|(\w+=|logs?[-_]?)?(19|20)\d\d([-_./T]?\d\d?)*(\..*)?", re.I
)
WITHIN_A_YEAR = re.compile(r"(\w+=)?\d\d?")

# The folders that may name a cell, and the file's name.
Origin = tuple[tuple[str, ...], str]


def origin_of(path: str, listed: Collection[str] = ()) -> Origin:
    """`north.log.2.gz` is `north`, and `eu.west.log` is `eu.west`. A `listed` name wins."""
    *folders, name = PurePath(path).parts
    known = re.match(rf"(.+?)\.({ENDINGS})([._-]|$)", name, re.IGNORECASE)
    name = clean_name(known[1] if known else os.path.splitext(name)[0])
    kept, dated = [], False
    for folder in map(clean_name, folders):
        dated = bool(PERIOD.fullmatch(folder) or (dated and WITHIN_A_YEAR.fullmatch(folder)))
        kept += [] if dated else [folder]
    return next((((), x) for x in (name, *kept[::-1]) if x in listed), (tuple(kept), name))


def cells_of(origins: list[Origin]) -> list[str]:
    """Files of one name in several folders are named by what those folders differ in."""
    names = collections.Counter(name for _, name in origins)
    if len(names) == len(origins):
        return [*names]
    if len(names) > 1:
        raise InputError(
            f"Several folders have a file named {names.most_common(1)[0][0]!r}, beside other "
            "names. So --cell-from-file cannot tell whether files or folders are the cells. List "
            "the cells in --sites."
        )
    common = set.intersection(*(set(folders) for folders, _ in origins))
    found = ["/".join(x for x in folders if x not in common) or name for folders, name in origins]
    return found if len(set(found)) == len(found) else ["/".join(x) for x, _ in origins]
