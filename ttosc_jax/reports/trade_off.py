"""The picture of a plan's trade-off."""

from pathlib import Path
from typing import Any

from ttosc_jax.reports.canvas import colour, saved_figure

AXES = {"cost": ("cost_per_hour", "Cost an hour"), "energy": ("watts", "Mean power (W)")}


def draw_trade_off(path: Path, found: dict[str, Any]) -> None:
    (key, label), points, today = AXES[found["against"]], found["points"], found["today"]
    with saved_figure(path, 7, 4.4) as figure:
        axes, spots = figure.subplots(), dict[tuple[float, float], list[str]]()
        x, y = ([point[name] for point in points] for name in (key, "delay_s"))
        axes.plot(x, y, "o-", color=colour("ttosc"), label="Plans, by the number of their folder")
        for number, spot in enumerate(zip(x, y, strict=True)):
            spots.setdefault(spot, []).append(str(number))
        for spot, numbers in spots.items():
            axes.annotate(", ".join(numbers), spot, xytext=(5, 5), textcoords="offset points")
        if today:
            axes.plot(
                today[key], today["delay_s"], "*", color=colour("greedy"), ms=15, label="Today"
            )
        axes.set(xlabel=label, ylabel="Mean delay (s)", title=f"Delay against {found['against']}")
        axes.margins(0.08)
        axes.legend(frameon=False)
