"""Rows as Markdown, CSV or LaTeX. In each, a user's names stay text."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from ttosc_jax.support.labels import as_text

LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
    # After the end of a row, these would be read as its options.
    "[": "{[}",
    "*": "{*}",
}


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    cells = [[one_line(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in cells)


def one_line(text: str) -> str:
    """Without the control characters by which a name could steer a terminal."""
    return "".join(c if c.isprintable() else " " for c in text)


def latex_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """A `tabular` that needs no package."""
    first, *others = (
        " & ".join(one_line(cell).translate(str.maketrans(LATEX)) for cell in row) + r" \\"
        for row in (header, *rows)
    )
    begin = rf"\begin{{tabular}}{{l{'r' * (len(header) - 1)}}}"
    return "\n".join([begin, r"\hline", first, r"\hline", *others, r"\hline", r"\end{tabular}"])


def csv_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    content = io.StringIO()
    # All text is quoted, or a spreadsheet that splits at semicolons would find cells inside a name.
    writer = csv.writer(content, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerows(
        [as_text(x) if isinstance(x, str) else x for x in row] for row in (header, *rows)
    )
    return content.getvalue()
