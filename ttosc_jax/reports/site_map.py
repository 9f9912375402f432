"""Where the report's map puts sites and flows, in the units of its SVG."""

import math
from typing import Any

import numpy as np

from ttosc_jax.inputs.geography import EARTH_KM

WIDTH, HEIGHT, MARGIN = 900, 520, 70
MOST_ARROWS, MOST_LABELS, MOST_LINKS = 120, 30, 5000


def site_map(network: dict[str, Any], tasks: np.ndarray) -> dict[str, Any]:
    """`network` is as in plan.json. `tasks` [M, M + 1] go from origin to node in a slot."""
    cells, links = len(tasks), np.array(network.get("links", ()), int).reshape(-1, 2)
    places = [*network.get("coordinates", ()), *network.get("routers", ())]
    nodes, km_per_unit = _projected(np.array(places)) if places else _ring(cells)
    # Routers without coordinates stand in a small ring amid the sites.
    unplaced = _ring(max(0, links.max(initial=0) + 1 - len(nodes)))[0]
    nodes = np.r_[nodes, 0.3 * unplaced + 0.35 * np.array([WIDTH, HEIGHT])]
    points, links = nodes[:cells], links if len(links) <= MOST_LINKS else links[:0]
    asked = tasks.sum(1)
    radii = 3 + min(13, 70 / math.sqrt(cells)) * np.sqrt(asked / max(asked.max(), 1e-12))
    between = np.where(np.eye(cells, dtype=bool), 0, tasks[:, :-1])
    order = np.argsort(-between, None, kind="stable")[
        : min(MOST_ARROWS, (between > 1e-3 * between.max()).sum())
    ]
    arrows = []
    for start, end in zip(*np.divmod(order, cells), strict=True):
        step = points[end] - points[start]
        if (length := np.hypot(*step)) > radii[end] + 4:
            # Bent, so that the two directions of a pair lie apart.
            bend = points[start] + step / 2 + 0.14 * step[::-1] * (1, -1)
            back = (bend - points[end]) / np.hypot(*(bend - points[end]))
            tip = points[end] + back * min(radii[end] + 3, length / 2)
            path = "M{:.1f} {:.1f}Q{:.1f} {:.1f} {:.1f} {:.1f}".format(*points[start], *bend, *tip)
            width = round(0.4 + 3.6 * between[start, end] / between.max(), 2)
            arrows.append({"path": path, "width": width, "start": start, "end": end})
    scale = None
    if km_per_unit:
        km = 10.0 ** math.floor(math.log10(200 * km_per_unit))
        scale = {"km": km, "length": round(km / km_per_unit, 1)}
    return {
        "size": (WIDTH, HEIGHT),
        "sites": [(*point.round(1), round(r, 1)) for point, r in zip(points, radii, strict=True)],
        "links": "".join("M{:.1f} {:.1f}L{:.1f} {:.1f}".format(*x.ravel()) for x in nodes[links]),
        "routers": nodes[cells:].round(1).tolist(),
        "labelled": cells <= MOST_LABELS,
        "arrows": arrows,
        "drawn_share": between.ravel()[order].sum() / between.sum() if between.any() else 1,
        "scale": scale,
    }


def _ring(cells: int) -> tuple[np.ndarray, float]:
    angle = 2 * np.pi * np.arange(cells) / max(cells, 1)
    circle = np.stack([np.sin(angle), -np.cos(angle)], 1)
    return np.array([WIDTH, HEIGHT]) / 2 + circle * (HEIGHT / 2 - MARGIN / 2), 0


def _projected(places: np.ndarray) -> tuple[np.ndarray, float]:
    north = np.radians(places[:, 0])
    # From the first site, so that a network may span the date line.
    east = np.radians((places[:, 1] - places[0, 1] + 180) % 360 - 180)
    km = EARTH_KM * np.stack([east * np.cos(north.mean()), -north], 1)
    km_per_unit = (np.ptp(km, 0) / (WIDTH - 2 * MARGIN, HEIGHT - MARGIN)).max()
    if km_per_unit < 1e-9:
        return _ring(len(places))
    centre = (km.min(0) + km.max(0)) / 2
    return np.array([WIDTH, HEIGHT]) / 2 + (km - centre) / km_per_unit, km_per_unit
