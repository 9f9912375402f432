"""The pictures of a run. They use no pyplot, so they need no screen and leave notebooks alone."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ttosc_jax.runs.files import write_whole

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
    "bound": "#000000",
}
# Names come from users' files, so a dollar sign in one is no formula.
STYLE: Any = {"text.parse_math": False, "text.usetex": False, "axes.spines.top": False}
MOST_TICKS, LONGEST_LABEL = 25, 24


def draw_results(folder: Path, results: dict[str, Any], learned: list[str]) -> None:
    _draw_comparison(folder, results)
    _draw_deployments(folder, results, [*learned, "planner", "popularity"])


def draw_learning_curve(
    folder: Path, metrics: dict[str, np.ndarray], results: dict[str, Any], algorithm: str
) -> None:
    with saved_figure(folder / "learning_curve.png", 8, 4.2) as figure:
        axes, rows = figure.subplots(), results["policies"]
        curve = (metrics["episode"], metrics["delay_s"], ".-")
        axes.plot(*curve, color=colour(algorithm), label=f"{algorithm}, training")
        final = (metrics["episode"][-1], rows[algorithm]["delay_s"], "*")
        axes.plot(*final, color=colour(algorithm), ms=14, mec="k", label=f"{algorithm}, held out")
        for name in ("greedy", "popularity", "static", "planner"):
            if name in rows:
                line: Any = {"color": colour(name), "ls": "--", "label": f"{name}, held out"}
                axes.axhline(rows[name]["delay_s"], **line)
        axes.axhline(results["lower_bound_s"], color="k", ls=":", label="lower bound, held out")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.set(xlabel="Episodes of each environment", ylabel="Mean delay (s)")
        axes.set_title("Delay while training, with exploration")
        figure.legend(loc="outside right center", frameon=False)


def _draw_comparison(folder: Path, results: dict[str, Any]) -> None:
    rows = results["policies"]
    with saved_figure(folder / "comparison.png", 8, 1.5 + 0.36 * len(rows)) as figure:
        axes = figure.subplots()
        for place, (name, row) in enumerate(rows.items()):
            delay_s, half_width = row["delay_s"], row["ci95_s"] or 0
            hatch = "//" if row["clairvoyant"] else None
            axes.barh(place, delay_s, xerr=half_width, color=colour(name), hatch=hatch, ec="w")
            above = "" if row["above_bound"] is None else f", bound + {row['above_bound']:.1%}"
            axes.text(delay_s + half_width, place, f"  {delay_s:.3f} s{above}", va="center")
        bound_s = results["lower_bound_s"]
        axes.axvline(bound_s, color="k", ls=":", label=f"lower bound, {bound_s:.3f} s")
        marks = {True: "\n(sees the coming frame)", False: ""}
        labels = [name + marks[row["clairvoyant"]] for name, row in rows.items()]
        axes.set_yticks(range(len(rows)), labels)
        axes.invert_yaxis()
        axes.margins(x=0.5)
        axes.set_xlabel("Mean delay (s), with its 95 % interval")
        axes.set_title(f"Delay on {results['frames']} held-out frames")
        axes.legend(loc="upper right", frameon=False)


def _draw_deployments(folder: Path, results: dict[str, Any], names: list[str]) -> None:
    height = min(3.5, 0.8 + 0.22 * len(results["cells"]))
    with saved_figure(folder / "deployment.png", 8, 1.4 + height * len(names)) as figure:
        panels = figure.subplots(len(names), sharex=True)
        for axes, name in zip(panels, names, strict=True):
            shares = results["policies"][name]["deployed_share"]
            image = axes.imshow(shares, vmin=0, vmax=1, cmap="Blues", aspect="auto")
            axes.set_yticks(*_ticks(results["cells"], MOST_TICKS // 2))
            axes.set_ylabel("Server")
            axes.set_title(f"{name}: {np.sum(shares, 1).mean():.1f} services a server")
        places, labels = _ticks(results["services"], MOST_TICKS)
        panels[-1].set_xticks(places, labels, rotation=90 if max(map(len, labels)) > 3 else 0)
        panels[-1].set_xlabel("Service")
        figure.colorbar(image, ax=panels, label="Share of held-out frames deployed", shrink=0.6)


def colour(name: str) -> str:
    return COLOURS.get(name.split(" (")[0], "#999999")


def _ticks(names: list[str], most: int) -> tuple[range, list[str]]:
    places = range(0, len(names), -(-len(names) // most))
    return places, [short_label(names[place]) for place in places]


def short_label(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= LONGEST_LABEL else name[: LONGEST_LABEL - 1] + "…"


@contextlib.contextmanager
def saved_figure(path: Path, width: float, height: float, *, pdf: bool = False) -> Iterator[Figure]:
    """A PNG at `path`, and with `pdf` a PDF beside it."""
    with matplotlib.rc_context(STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((width, height), layout="constrained")
        yield figure
        for form in ("png", "pdf")[: 1 + pdf]:
            content = io.BytesIO()
            figure.savefig(content, format=form, dpi=130)
            write_whole(path.with_suffix(f".{form}"), content.getvalue())
