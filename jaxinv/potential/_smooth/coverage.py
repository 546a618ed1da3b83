"""How stations cover the directions around the origin: as a grid, or scattered."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from jaxinv.core.errors import InputError
from jaxinv_kernels.harmonics import angles

_ALIGNED = 1e-6  # radians within which stations share a meridian or a pole
_OVERSAMPLING = 1.7  # scattered stations for each coefficient


class Coverage(NamedTuple):
    kind: str  # "grid" or "scattered"
    degree: int  # the highest that the stations resolve
    weights: np.ndarray  # each station's share of the full solid angle
    gap: float  # the radius of the widest empty cap, in radians
    directions: tuple[Any, ...]  # arguments of `harmonics.sampler`


def coverage(points: np.ndarray) -> Coverage:
    """Recognise a grid in any order, with or without poles and a repeated meridian."""
    radius = np.linalg.norm(points, axis=1)
    if radius.min() <= 1e-9 * radius.max():
        raise InputError(f"Point {radius.argmin()} lies at the origin, which must be inside the surface.")
    unit = points / radius[:, None]
    keys = np.round(unit * 1e7).astype(np.int64)
    _, first, twin = np.unique(keys, return_index=True, return_inverse=True, axis=0)
    twin = twin.ravel()
    if (apart := np.flatnonzero(np.abs(radius / radius[first[twin]] - 1) > 1e-3)).size:
        raise InputError(
            f"Points {first[twin[apart[0]]]} and {apart[0]} lie in one direction at different distances, so the "
            "surface is not star-shaped about the origin. Give it as a triangle mesh."
        )
    if len(first) < 18:
        raise InputError(f"A surface without faces needs at least 18 distinct points, not {len(first)}.")
    found = _grid(*angles(unit[first])) or _scattered(unit[first])
    colatitude, longitude = angles(unit)
    rings, ring = _levels(colatitude, 1e-9)
    meridians, meridian = _levels(np.where(np.sin(colatitude) < 1e-9, 0, longitude), 1e-9)
    directions: tuple[Any, ...] = (colatitude, longitude)
    if len(rings) * len(meridians) <= 4 * len(points):
        directions = (rings, meridians, ring * len(meridians) + meridian)
    return found._replace(weights=(found.weights / np.bincount(twin))[twin], directions=directions)


def _levels(values: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values, to within `tolerance`, and which of them each entry has."""
    order = np.argsort(values)
    index = np.empty(len(values), int)
    index[order] = np.r_[0, np.cumsum(np.diff(values[order]) > tolerance)]
    return np.bincount(index, values) / np.bincount(index), index


def _grid(colatitude: np.ndarray, longitude: np.ndarray) -> Coverage | None:
    """Evenly spaced meridians with equally many stations on each. Latitudes may vary, as geodetic ones do."""
    inner = np.flatnonzero(np.sin(colatitude) > _ALIGNED)
    if not inner.size:
        return None
    start = longitude[inner[0]] - 10 * _ALIGNED
    meridians, meridian = _levels((longitude[inner] - start) % (2 * np.pi), _ALIGNED)
    count, rows = len(meridians), len(inner) // len(meridians)
    spacings = np.diff(meridians, append=meridians[0] + 2 * np.pi)
    even = np.abs(spacings - 2 * np.pi / count).max() < 10 * _ALIGNED
    if not even or rows < 3 or count < 5 or (np.bincount(meridian) != rows).any():
        return None
    table = inner[np.lexsort((colatitude[inner], meridian))].reshape(count, rows)
    north, south = colatitude <= _ALIGNED, colatitude >= np.pi - _ALIGNED
    theta = colatitude[table]
    above = np.zeros((count, 1)) if north.any() else -theta[:, :1]
    below = np.full((count, 1), np.pi) if south.any() else 2 * np.pi - theta[:, -1:]
    theta = np.hstack([above, theta, below])
    widest = max(np.diff(theta[:, 1:-1]).max(), theta[:, 1].max(), np.pi - theta[:, -2].min())
    if widest > 3 * np.pi / rows:
        return None
    edges = np.cos((theta[:, 1:] + theta[:, :-1]) / 2)
    weights = np.zeros(len(colatitude))
    weights[table] = -np.diff(edges) / (2 * count)
    for pole, cap in ((north, 1 - edges[:, 0]), (south, 1 + edges[:, -1])):
        weights[pole] = cap.mean() / (2 * max(pole.sum(), 1))
    degree = min(rows - 1 + int(north.any() and south.any()), (count - 1) // 2, int(np.pi / widest + 0.5))
    return Coverage("grid", degree, weights, np.hypot(widest, 2 * np.pi / count) / 2, ())


def _scattered(unit: np.ndarray) -> Coverage:
    try:
        hull = ConvexHull(unit, qhull_options="QJ")
        nearest = -hull.equations[:, 3].max()
    except QhullError:
        nearest = 0.0
    if nearest < 0.4:
        raise InputError(
            "The points do not surround the origin. They must cover the whole of a closed surface, in Cartesian "
            "coordinates centred on the body, not as longitude, latitude and height."
        )
    a, b, c = unit[hull.simplices].transpose(1, 0, 2)
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1)
    weights = np.bincount(hull.simplices.ravel(), np.repeat(areas, 3), len(unit))
    gap = float(np.arccos(min(nearest, 1)))
    # Kish's effective sample size, scaled so that uniformly random stations (0.77) count in full.
    effective = min(len(unit), 1.3 * weights.sum() ** 2 / (weights**2).sum())
    degree = max(int((effective / _OVERSAMPLING) ** 0.5) - 1, 2)
    return Coverage("scattered", degree, weights / weights.sum(), gap, ())
