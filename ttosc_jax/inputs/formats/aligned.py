"""Tables as kubectl and docker print them: upper-case headers over columns padded with spaces."""

import re
from collections.abc import Iterator, Sequence

from ttosc_jax.inputs.rows import Chunk, Row, Table, Wanted, check_length, in_chunks
from ttosc_jax.inputs.text import Text

# One space stands within a header, as in IMAGE ID.
HEADER = re.compile(r"\S+(?: \S+)*")
# Before the header may stand the command that printed it, or its remark.
REMARK = re.compile(r"\s*$|[$#] |WARNING|Warning|\s+i Info")


def aligned_table(text: Text, _: Wanted) -> Table | None:
    skipped = next((i for i, line in enumerate(text.top) if not REMARK.match(line)), 0)
    first, *rest = text.top[skipped:] or [""]
    names = list(HEADER.finditer(first[:2000]))
    if len(names) < 2 or not re.fullmatch(r"[A-Z][^,;|\t]*", first) or not names[0][0].isupper():
        return None
    starts = [name.start() for name in names]

    def split(line: str) -> list[str] | None:
        if any(line[start - 1 : start].strip() for start in starts[1:]):
            return None
        return [line[a:b].strip() for a, b in zip(starts, [*starts[1:], None], strict=True)]

    sample = [split(line) for line in rest if line.strip()]
    # Values that only happen to leave those places free would not begin at them.
    if not sample or not all(sample) or not all(any(x) for x in [*zip(*sample, strict=True)][:2]):  # type: ignore[arg-type]
        return None

    def rows() -> Iterator[Row]:
        for number, line in enumerate(text.lines(), 1):
            check_length(text.path, number, line)
            if number > skipped + 1:
                yield number, split(line)

    def chunks(positions: Sequence[int]) -> Iterator[Chunk]:
        return in_chunks(rows(), len(names), positions)

    text.facts |= {"format": "aligned columns", "header_line": skipped + 1}
    return Table(
        text.path, [name[0] for name in names], chunks, text.facts, [*filter(None, sample)]
    )
