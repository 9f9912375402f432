"""An instance's file, as whole numbers that are taken in order."""

import gzip
import re
import zlib
from pathlib import Path

import numpy as np

from ttosc_jax.core.errors import InputError
from ttosc_jax.support.encodings import decoded

MOST_BYTES = 2**26
# Cells x services, and cells. A frame is an array of the first size, and the links of the second.
MOST_PAIRS, MOST_CELLS = 2**25, 4000


class Numbers:
    def __init__(self, path: Path) -> None:
        self.path, self._next = path, 0
        try:
            with path.open("rb") as raw:
                packed = raw.peek(2)[:2] == b"\x1f\x8b"
                content = (gzip.GzipFile(fileobj=raw) if packed else raw).read(MOST_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"Cannot read {path}: {error}.") from None
        if len(content) > MOST_BYTES:
            raise InputError(f"{path} is over the limit of {MOST_BYTES >> 20} MiB.")
        self._lines = decoded(path, content).unicode_markup.splitlines()
        for number, line in enumerate(self._lines, 1):
            if found := re.search(r"[^0-9\s]\S*|\d{13}", line):
                raise InputError(
                    f"{path}, line {number}: {found[0][:40]!r} is no count below 1e12."
                )
        self._counts = np.array([len(line.split()) for line in self._lines], int)
        self._values = np.array(" ".join(self._lines).split(), np.int64)
        self.in_first_line = int(self._counts[self._counts > 0][:1].sum())

    def take(self, what: str, rows: int, *limits: tuple[float, float]) -> np.ndarray:
        """[columns, rows], where each column lies within its `limits`."""
        first, self._next = self._next, self._next + rows * len(limits)
        if self._next > len(self._values):
            raise InputError(f"{self.path} ends within {what}.")
        table = self._values[first : self._next].reshape(rows, len(limits))
        least, most = np.transpose(limits)
        for at in np.flatnonzero((table < least) | (table > most))[:1]:
            low, high = limits[at % len(limits)]
            raise InputError(
                f"{self._place(first + at)}: {table.flat[at]} in {what} must be from {low:,.0f} to "
                f"{high:,.0f}."
            )
        return table.T

    def end(self) -> None:
        if self._next < len(self._values):
            raise InputError(f"{self._place(self._next)}: more follows than the first line says.")

    def _place(self, index: int) -> str:
        return f"{self.path}, line {np.searchsorted(self._counts.cumsum(), index, 'right') + 1}"
