"""The learning curve: a row for each episode. Checkpoints hold it, and metrics.csv shows it."""

from pathlib import Path

import numpy as np

from ttosc_jax.core.errors import check_format
from ttosc_jax.core.state import COLUMNS
from ttosc_jax.support import files

FORMAT = 1

History = dict[str, list[float]]


def write(run: Path, history: History) -> None:
    rows = (_line(row) for row in zip(*history.values(), strict=True))
    files.write_whole(run / "metrics.csv", "".join([",".join((*history, "format\n")), *rows]))


def append(run: Path, history: History) -> None:
    """The newest row alone. If a crash tears it, resuming writes the file afresh."""
    path = run / "metrics.csv"
    with files.errors_at(path), path.open("a") as file:
        file.write(_line(tuple(column[-1] for column in history.values())))


def read(run: Path) -> dict[str, np.ndarray]:
    path = run / "metrics.csv"
    if not path.exists():
        return {name: np.zeros(0) for name in COLUMNS}
    with files.reading(path):
        # What follows the last line end is a row still being written.
        header, *rows = (line.split(",") for line in path.read_text("utf-8-sig").split("\n")[:-1])
        columns = dict(zip(header, np.array(rows, float).reshape(-1, len(header)).T, strict=True))
        found = int(columns.pop("format").max(initial=FORMAT))
    check_format(path, found, FORMAT)
    columns.setdefault("validation_delay_s", columns["episode"] * np.nan)
    return columns


def _line(row: tuple[float, ...]) -> str:
    cells = (f"{value:.0f}" if float(value).is_integer() else f"{value:.6g}" for value in row)
    return ",".join((*cells, f"{FORMAT}\n"))
