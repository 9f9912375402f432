"""A latitude and a longitude that stand in one column."""

import dataclasses
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from ttosc_jax.inputs.names import USUAL, is_missing
from ttosc_jax.inputs.rows import Chunk, Table, header_key

HEADER = re.compile(r"lat|coord|location|position|point|geo|gps|wkt|^(pos|loc)$")
NUMBER = r'"?([-+]?\d{1,3}\.\d+)"?'
PAIR = re.compile(rf"(POINT ?\(|\[|\()? ?{NUMBER}(?: ?[,;/|] ?| +){NUMBER} ?[)\]]?", re.IGNORECASE)


def with_coordinates(table: Table) -> Table:
    """With a column for each, if it has them only together."""
    keys, width = [header_key(x.rpartition(".")[2]) for x in table.header], len(table.header)
    if {*USUAL["latitude"]} & {*keys} or table.series:
        return table
    for joined in (i for i, key in enumerate(keys) if HEADER.search(key)):
        texts = [x for x in table.sampled(joined) if not is_missing(x)]
        if 2 * len(pairs := [*filter(None, map(PAIR.fullmatch, texts))]) > len(texts):
            break
    else:
        return table
    # Where the header does not say, GeoJSON's lists and WKT have the longitude first.
    said = re.findall("lat|lon|lng", keys[joined])
    is_reversed = pairs[0][1] not in (None, "(") or any(abs(float(x[2])) > 90 for x in pairs)
    is_reversed = said[0] != "lat" if len(said) > 1 else is_reversed
    order = "longitude and latitude" if is_reversed else "latitude and longitude"
    table.guesses.append(f"{table.header[joined].strip()!r} holds the {order}.")

    def part(text: str, position: int) -> str:
        found = PAIR.fullmatch(text.strip())
        return found[2 + (position - width ^ is_reversed)] if found else "nan"

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        for chunk in table.chunks([i if i < width else joined for i in positions]):
            columns, typed = [*chunk.columns], [*map(chunk.typed_in, range(len(positions)))]
            for place, i in ((place, i) for place, i in enumerate(positions) if i >= width):
                encoded = columns[place].dictionary_encode()
                parts = pa.array([part(x, i) for x in encoded.dictionary.to_pylist()], pa.string())
                columns[place], typed[place] = (
                    parts.take(encoded.indices),
                    np.ones(len(encoded), bool),
                )
            yield chunk._replace(columns=columns, typed=typed)

    sample = [
        [*row[:width], *[""] * (width - len(row)), part(text, width), part(text, width + 1)]
        for row, text in zip(table.sample, table.sampled(joined), strict=True)
    ]
    header = [*table.header, "latitude", "longitude"]
    return dataclasses.replace(table, header=header, chunks=chunks, sample=sample)
