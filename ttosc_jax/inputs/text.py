"""Text in blocks of whole lines, whatever its encoding and line ends."""

import contextlib
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any

from ttosc_jax.inputs.rows import LONGEST_LINE, SAMPLE_ROWS
from ttosc_jax.support.encodings import decoded

BLOCK_CHARACTERS = 2**23
# The encoding is that of a file's first so many bytes.
SAMPLE_BYTES = 2**24


class Text:
    """`top` holds the first lines. `line` and `block` go on after those."""

    def __init__(self, path: str, raw: Any) -> None:
        raw = io.BufferedReader(raw, SAMPLE_BYTES)
        if len(sample := raw.peek()) == SAMPLE_BYTES:  # which must not end within a character
            sample = sample[: (end := max(sample.rfind(b"\n"), 4)) + end % 2]
        codec = decoded(path, sample).original_encoding
        self.facts: dict[str, Any] = {
            "encoding": re.sub("[LB]E$", "", codec.upper()).replace("INDOWS", "indows")
        }
        if not codec.startswith("utf"):
            warnings.warn(
                f"The file is not UTF-8, so it is read as Windows-1252: {path}. If names look "
                "wrong, save it as UTF-8.",
                stacklevel=1,
            )
        self.path, self._stream = path, io.TextIOWrapper(raw, codec, "replace")
        self._kept, self.top = contextlib.ExitStack(), list[str]()
        for line in itertools.islice(iter(self.line, ""), SAMPLE_ROWS):
            self.top.append(line if self.top else line.removeprefix("\ufeff"))
            if len(line) >= LONGEST_LINE:
                break

    def line(self) -> str:
        """Empty at the end. A line over the limit is cut there, for the caller to refuse."""
        return self._stream.readline(LONGEST_LINE)

    def block(self, least: int = 0) -> str:
        return self._stream.read(max(least, BLOCK_CHARACTERS)) + self.line()

    def lines(self) -> Iterator[str]:
        """From the first on."""
        return itertools.chain(self.top, iter(self.line, ""))

    def keep(self, resource: Any) -> Any:
        """It is closed with the text."""
        return self._kept.enter_context(resource)

    def close(self) -> None:
        self._kept.close()


def without_remarks(text: str) -> str:
    """Empties the lines that are comments, or the fence of a pasted block."""
    return re.sub(r"(?m)^(//|#|```).*", "", text)
