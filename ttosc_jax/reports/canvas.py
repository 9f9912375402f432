"""What all pictures share. They use no pyplot, so they need no screen and leave notebooks alone."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ttosc_jax.support.files import write_whole

# Jupyter hands its backend on to commands, whose Python may lack it. Files need none.
_backend = None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
import matplotlib.style  # noqa: E402
from matplotlib.figure import Figure as Figure  # noqa: E402

if _backend:
    os.environ["MPLBACKEND"] = _backend
    with contextlib.suppress(ValueError):
        matplotlib.rcParams["backend"] = _backend

# Okabe and Ito's palette, which readers with any colour vision can tell apart.
COLOURS = {
    "ttosc": "#0072B2",
    "marginal": "#009E73",
    "popularity": "#E69F00",
    "greedy": "#D55E00",
    "static": "#CC79A7",
    "planner": "#56B4E9",
    "clairvoyant": "#56B4E9",
    "gibbs": "#F0E442",
    "ddpg": "#882255",  # from Paul Tol's muted palette, which is as safe
    "hysteresis": "#999933",
    "pretrained": "#332288",
    "last_frame": "#44AA99",
    "generalist": "#117733",
    "generalist_own_cell": "#AA4499",
    "bound": "#000000",
}
# Names come from users' files, so a dollar sign in one is no formula.
STYLE: Any = {"text.parse_math": False, "axes.unicode_minus": False, "axes.spines.top": False}
LONGEST_LABEL = 24


def our_style() -> Any:
    """Matplotlib's defaults, but for the user's fonts, which their names may need."""
    fonts: Any = dict(matplotlib.rcParams.find_all(r"^font\.(family|.*serif)"))
    return matplotlib.style.context(["default", fonts, STYLE])


def colour(name: str) -> str:
    return COLOURS.get(name.split(" (")[0], "#999999")


def plain_numbers(*log_axes: Any) -> None:
    """Label these with numbers. Matplotlib's default is a formula, and `STYLE` turns those off."""
    for axis in log_axes:
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")


def short_label(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= LONGEST_LABEL else name[: LONGEST_LABEL - 1] + "…"


@contextlib.contextmanager
def saved_figure(path: Path, width: float, height: float, *, pdf: bool = False) -> Iterator[Figure]:
    """A PNG at `path`, and with `pdf` a PDF beside it."""
    with our_style(), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "Glyph .* missing|cmr10|Matplotlib currently does not support"
        )
        figure = Figure((width, height), layout="constrained")
        yield figure
        for form in ("png", "pdf")[: 1 + pdf]:
            content = io.BytesIO()
            figure.savefig(content, format=form, dpi=130)
            write_whole(path.with_suffix(f".{form}"), content.getvalue())
