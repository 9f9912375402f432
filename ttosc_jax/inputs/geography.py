"""Places on a spherical Earth, given as [..., 2] latitudes and longitudes in degrees."""

import numpy as np

EARTH_KM = 6371.0


def on_sphere(places: np.ndarray) -> np.ndarray:
    """[..., 3] kilometres from the centre. The nearest in space is the nearest on the ground."""
    north, east = np.moveaxis(np.radians(places), -1, 0)
    ring = np.cos(north)
    return EARTH_KM * np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)], -1)


def arc_km(chord_km: np.ndarray) -> np.ndarray:
    return 2 * EARTH_KM * np.arcsin(np.minimum(chord_km / (2 * EARTH_KM), 1))


def distances_km(places: np.ndarray) -> np.ndarray:
    points = on_sphere(places)
    return arc_km(np.linalg.norm(points[:, None] - points[None], axis=-1))


def links_by_distance(
    places: np.ndarray, rates: tuple[float, float], reach_km: float
) -> np.ndarray:
    """[M, M] the highest rate at 0 km, falling evenly to the lowest at `reach_km`; beyond, 0."""
    far, (lowest, highest) = distances_km(places) / reach_km, rates
    return np.where(far <= 1, highest - (highest - lowest) * far, 0)
