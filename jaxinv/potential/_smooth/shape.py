"""A smooth surface through stations, star-shaped about the origin."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.spatial import ConvexHull, KDTree, QhullError

from jaxinv.core.errors import InputError, log, warn
from jaxinv.core.memory import check_memory
from jaxinv.potential._arrays import cast
from jaxinv.potential._shape import Evaluator, Place, Shape
from jaxinv.potential._smooth import operators, outside
from jaxinv_kernels import boundary, harmonics

_DENSE_DEGREE = 80  # the default limits
_SERIES_DEGREE = 360
_SERIES_REACH = 1.0  # the degree times the relief, up to which Molodensky's series is used
_SERIES_RELIEF = 0.02
_CLOSEST = 1e-4  # the relative height below which the field is interpolated
_ALIGNED = 1e-6  # radians within which stations share a meridian or a pole
_OVERSAMPLING = 1.7  # scattered stations for each coefficient


class StarShaped(Shape):
    def __init__(self, points: np.ndarray, degree: int | None, dense: bool) -> None:
        self.points, self.origin = points, np.zeros(3)
        flat = points.reshape(-1, 3)
        cover, distance = coverage(flat), np.linalg.norm(flat, axis=1)
        self.kind, self.scale = cover.kind, math.sqrt(distance.min() * distance.max())
        relief = max(math.log(distance.max() / self.scale), 1e-9)
        reach = 0 if dense or relief > _SERIES_RELIEF else int(_SERIES_REACH / relief)
        if degree is None:
            degree = min(cover.degree, max(_DENSE_DEGREE, min(reach, _SERIES_DEGREE)))
        elif not 2 <= degree <= cover.degree:
            raise InputError(f"These {len(flat)} points allow a degree of 2 to {cover.degree}, not {degree}.")
        if cover.gap * degree > 10:
            warn(f"Points leave a gap {np.degrees(2 * cover.gap):.0f}° wide, where the result is a guess.")
        self.degree, self.series = degree, degree <= reach
        needed = 50 * (1.25 * degree) ** 3 if self.series else 70 * (degree + 1.0) ** 4
        needed += 80.0 * degree * len(cover.directions[0])
        check_memory(needed, f"Degree {degree} on this surface", "Lower the degree, or give a triangle mesh.")
        log.info("%s of %d points: harmonics to degree %d", cover.kind.capitalize(), len(flat), degree)

        self.grid = harmonics.gauss_grid(degree + degree // 4 + 5 if self.series else degree + 2)
        degrees = np.nonzero(harmonics.present(degree))[1]
        penalty = (1e-9 if cover.kind == "grid" else 1e-3) * (degrees / degree) ** 12
        sampler = harmonics.sampler(self.grid, degree, *cover.directions)
        self._fit = cast(operators.HarmonicFit(sampler, cover.weights, penalty), float)
        self.radius, rest = map(np.array, operators.fit(self.grid, self._fit, distance / self.scale - 1)[:2])
        self.radius[0, 0, 0] += 1
        self._at_nodes, self._normals, self.nodes = operators.geometry(self.grid, self.radius)
        self._misfit = float(np.abs(rest * self.scale / distance).max())
        miss = f"misses point {np.abs(rest).argmax()} by {self._misfit:.1%} of its distance"
        if self._misfit > 0.15 or self._at_nodes.min() <= 0:
            raise InputError(
                f"The points do not lie on a smooth surface that is star-shaped about the origin: the best one {miss}. "
                "Check that point, or give the surface as a triangle mesh."
            )
        if self._misfit > 0.01:
            warn(f"The surface is rougher than its points resolve: the smooth one used {miss}.")
        solid_angles = 4 * np.pi * np.repeat(self.grid.weights, self._at_nodes.shape[1])
        stretch = np.linalg.norm(self._normals, axis=0)
        self.areas, self.node_normals = solid_angles * stretch, (self._normals / stretch).T

    def operator(self) -> Any:
        shared = self.grid, self.radius.shape[-1] - 1, self._at_nodes, self._normals
        if not self.series:
            rule = boundary.polar_rule(self._rotations)
            return operators.Galerkin(*shared, *boundary.smooth_matrices(self.grid, rule, self.radius))
        size = self.grid.degree + 1
        height = size * np.log(self._at_nodes)
        terms = next(k for k in range(1, 100) if np.abs(height).max() ** k / math.factorial(k) < 1e-11)
        heights = np.stack([height**k / math.factorial(k) for k in range(terms)])
        powers = (np.arange(size + 1) / size) ** np.arange(terms)[:, None]
        return operators.Molodensky(*shared, heights, powers)

    @functools.cached_property
    def _rotations(self) -> harmonics.Rotations:
        return harmonics.rotations(self.radius.shape[-1] - 1)

    @functools.cached_property
    def _graded(self) -> boundary.Polar:
        return boundary.polar_rule(self._rotations, _CLOSEST)

    @functools.cached_property
    def _fine(self) -> tuple[harmonics.Grid, KDTree, float]:
        """A finer grid, its nodes, and the distance beyond which a plain sum over them is good to 1e-9."""
        degree = self.radius.shape[-1] - 1
        grid = harmonics.gauss_grid(2 * degree + 24)
        radius, normals, nodes = operators.geometry(grid, self.radius)
        stretch = (np.linalg.norm(normals, axis=0) / radius.ravel()).max()
        return grid, KDTree(nodes), stretch * math.expm1(21 / (2 * grid.degree - degree))

    def stations(self, shape: tuple[int, ...]) -> tuple[np.ndarray, Partial]:
        leading = self.points.shape[:-1]
        stations = self.points if shape[-len(leading) :] == leading else self.points.reshape(-1, 3)
        return stations, Partial(operators.resample, self.grid, self._fit)

    def normals(self) -> np.ndarray:
        flat = self.points.reshape(-1, 3)
        up = flat / np.linalg.norm(flat, axis=1, keepdims=True)
        slope = harmonics.sample(self.grid, harmonics.differentiate(self.radius), flat)
        normals = flat / self.scale - slope + (slope * up).sum(1, keepdims=True) * up
        return (normals / np.linalg.norm(normals, axis=1, keepdims=True)).reshape(self.points.shape)

    def contains(self, point: tuple[float, ...]) -> bool:
        return not any(point) or bool(self.place(np.array([point])).inside[0])

    def locate(self, points: np.ndarray) -> Place:
        radius = functools.partial(harmonics.sample, self.grid, self.radius[None])
        return outside.locate(points, radius, self._margins)

    @functools.cached_property
    def _margins(self) -> outside.Margins:
        # Between the stations the true surface may lie below ours by about what the last degrees hold.
        slack = 1e-6 + 3 * self._misfit + min(3 * np.linalg.norm(self.radius[:, -2:]), 0.01)
        return outside.Margins(slack, max(2e-7, 1.01 * self._misfit), _CLOSEST)

    def exterior(self) -> Any:
        top = self._at_nodes.max() + np.ptp(self._at_nodes) / 2  # with room for peaks between the nodes
        shared = self.radius, self._margins, top * (1.003 + self._margins.contact), np.array([0, 0, 2 * top])
        if self.series:
            return outside.Series(*shared)
        _, tree, reach = self._fine
        return outside.Quadrature(*shared, self._graded, tree.data.T, reach)

    def sources(self, sources: Any) -> Any:
        return (
            sources if self.series else (sources, _node_masses(cast(self._fine[0], sources.dtype), sources))
        )

    def on_surface(self, place: Place) -> Evaluator:
        return _sample, (self.grid,), [place.foot]

    def above(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, Evaluator]]:
        if self.series:
            yield np.ones(len(points), bool), (harmonics.exterior, (), [points])
            return
        grid, tree, clear = self._fine
        near = np.isfinite(tree.query(points, distance_upper_bound=clear)[0])
        if near.any():
            yield near, (boundary.smooth_field, (self._graded, self.radius), [points[near]])
        if not near.all():
            yield ~near, (_plain_sum, (grid, tree.data.T), [points[~near]])


_sample = jax.jit(harmonics.sample)


@jax.jit
def _plain_sum(grid: harmonics.Grid, nodes: Array, mass: Array, points: Array) -> Array:
    return boundary.point_field(points, nodes, _node_masses(grid, mass))


def _node_masses(grid: harmonics.Grid, mass: Any) -> Any:
    """The mass at each node of `grid`, along the last axis, from the coefficients of that for each solid angle."""
    return (grid.synthesize(mass) * grid.weights[:, None]).reshape(*mass.shape[:-3], -1)


class Coverage(NamedTuple):
    """How stations cover the directions around the origin."""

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
    found = _grid(*harmonics.angles(unit[first])) or _scattered(unit[first])
    colatitude, longitude = harmonics.angles(unit)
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
