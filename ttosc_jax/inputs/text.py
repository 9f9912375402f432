"""Text in blocks of whole lines, whatever its encoding and line ends."""

import codecs
import contextlib
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any

from ttosc_jax.core.errors import InputError
from ttosc_jax.inputs.rows import LONGEST_LINE, SAMPLE_ROWS

BLOCK_CHARACTERS = 2**23
# Python keeps a byte that is no UTF-8 as one of these code points.
STRAY_BYTE = re.compile("[\udc80-\udcff]")
WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}


class Text:
    """`top` holds the first lines. `line` and `block` go on after those."""

    def __init__(self, path: str, raw: Any) -> None:
        codec, encoding = _encoding(raw.peek(64)[:64])
        errors = "surrogateescape" if codec == "utf-8-sig" else "strict"
        self.path, self._stream = path, io.TextIOWrapper(raw, codec, errors)
        self.facts: dict[str, Any] = {"encoding": encoding}
        self._kept, self.top = contextlib.ExitStack(), list[str]()
        for line in itertools.islice(iter(self.line, ""), SAMPLE_ROWS):
            self.top.append(line)
            if len(line) >= LONGEST_LINE:
                break

    def line(self) -> str:
        """Empty at the end. A line over the limit is cut there, for the caller to refuse."""
        return self._decoded(self._stream.readline, LONGEST_LINE)

    def block(self, least: int = 0) -> str:
        return self._decoded(self._stream.read, max(least, BLOCK_CHARACTERS)) + self.line()

    def lines(self) -> Iterator[str]:
        """From the first on."""
        return itertools.chain(self.top, iter(self.line, ""))

    def keep(self, resource: Any) -> Any:
        """It is closed with the text."""
        return self._kept.enter_context(resource)

    def close(self) -> None:
        self._kept.close()

    def _decoded(self, read: Any, size: int) -> str:
        try:
            text = read(size)
        except UnicodeError:
            raise InputError(f"{self.path} is not UTF-8, UTF-16 or Windows-1252 text.") from None
        if text.isascii() or not STRAY_BYTE.search(text):
            return text
        if re.search("[\udc81\udc8d\udc8f\udc90\udc9d]", text):
            raise InputError(f"{self.path} is not UTF-8, UTF-16 or Windows-1252 text.")
        if self.facts["encoding"] != "Windows-1252":
            self.facts["encoding"] = "Windows-1252"
            warnings.warn(
                f"The file is not UTF-8, so it is read as Windows-1252: {self.path}. If names look "
                "wrong, save it as UTF-8.",
                stacklevel=1,
            )
        return text.translate(WINDOWS)


def without_remarks(text: str) -> str:
    """Empties the lines that are comments, or the fence of a pasted block."""
    return re.sub(r"(?m)^(//|#|```).*", "", text)


def _encoding(start: bytes) -> tuple[str, str]:
    if start[:4] in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32", "UTF-32"
    if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16", "UTF-16"
    # Without a mark, Latin letters in UTF-16 show as a zero in every other byte.
    for codec, letters, zeros in (("utf-16-le", 0, 1), ("utf-16-be", 1, 0)):
        if 0 not in start[letters::2] and start[zeros::2].count(0) > len(start) / 3:
            return codec, "UTF-16"
    return "utf-8-sig", "UTF-8"
