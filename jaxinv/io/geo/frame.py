"""The frame of a job: the map that it works on, and how the numbers in its files relate to that map."""

import dataclasses
import json
from typing import Any

import numpy as np

from jaxinv.core.errors import InputError, argument, warn
from jaxinv.core.results import short_repr
from jaxinv.io.geo import projection
from jaxinv.io.geo.library import pyproj
from jaxinv.io.geo.projection import Pair

_TRUE_TO_SCALE = 0.005  # UTM and national grids stay within this, and their metres are taken as they are
_DISTORTED = 0.02
_SAMPLE = 200  # points at which a map's scale is measured
_SYSTEMS = ("crs", "source", "datum")


@dataclasses.dataclass(frozen=True, repr=False)
class Frame:
    """Where a survey or a grid lies, and in what units its file was written.

    The first file of a job sets the frame. Its other files are read into it, and its outputs are on its map.

    Attributes:
        crs: The map: projected, in metres, with axes to the east and north. None for a local grid.
        source: The CRS of the file's own eastings and northings, which may be in feet, or westings and southings.
        datum: The geographic CRS of the file's longitudes and latitudes.
        unit: Metres in one unit of the file's eastings and northings.
        vertical: Metres in one unit of its heights; negative if the CRS counts depths.
        convergence: Degrees by which the map's north lies east of true north, in the middle of the data.
        turn: Degrees by which it lies east of the north of the file's own coordinates.
        scale: Metres on the map for each metre on the ground, along easting and northing. Exactly 1 for a map
            that is true to 0.5 %.
        region: The west, east, south and north limits of the data on the map.
        columns: The file's names for "east", "north" and "up", as pairs.
    """

    crs: "pyproj.CRS | None" = None
    source: "pyproj.CRS | None" = None
    datum: "pyproj.CRS | None" = None
    unit: float = 1.0
    vertical: float = 1.0
    convergence: float = 0.0
    turn: float = 0.0
    scale: tuple[float, float] = (1.0, 1.0)
    region: tuple[float, ...] | None = None
    columns: tuple[tuple[str, str], ...] = ()

    _shown = ("name", "convergence")
    __repr__ = short_repr

    @property
    def name(self) -> str:
        """That of the map, for a report."""
        return projection.describe(self.crs)

    @property
    def summary(self) -> dict[str, Any]:
        """The facts for summary.json."""
        systems = {key: projection.describe(crs) for key in _SYSTEMS if (crs := getattr(self, key))}
        units = {"metres_per_unit": self.unit, "metres_per_height_unit": self.vertical}
        return systems | units | {"convergence": self.convergence, "scale": list(self.scale)}

    @property
    def notes(self) -> list[str]:
        if self.scale == (1.0, 1.0):
            return []
        return [
            f"One metre on the ground is {np.mean(self.scale):.4g} m on this map. Positions stay on the map; "
            "depths, sizes and gradients are in metres on the ground."
        ]

    @property
    def rewritten(self) -> bool:
        """Whether the file's eastings and northings differ from the map's."""
        return self.unit != 1.0 or self.reprojected

    @property
    def reprojected(self) -> bool:
        return self.source is not None and not projection.points_east_and_north(self.source)

    def around(self, east: np.ndarray, north: np.ndarray) -> "Frame":
        """This frame for data at these points of the map: with their region, and the map's north and scale there."""
        low, high = (np.array([end(east), end(north)], float) for end in (np.min, np.max))
        frame = dataclasses.replace(self, region=tuple(np.c_[low, high].ravel().tolist()))
        if self.crs is None:
            return frame
        step = max(1, east.size // _SAMPLE)
        points = [np.r_[np.median(axis[::step]), axis[::step]] for axis in (east, north)]
        usual = np.quantile(points, [0.02, 0.98], axis=1)  # a stray station has no say
        points = [np.clip(axis, *limits) for axis, limits in zip(points, usual.T)]
        points[0][0], points[1][0] = usual.mean(axis=0)
        scales, azimuths = projection.local_axes(self.crs, *points)
        if not np.isfinite(scales).all():
            raise InputError(
                f"The coordinates lie outside the range of {self.name}. Check {argument('--crs')}."
            )
        scale = (scales.min(axis=1) + scales.max(axis=1)) / 2
        if np.abs(scale - 1).max() <= _TRUE_TO_SCALE:
            scale = np.ones(2)
        shear = (azimuths[0, 0] - azimuths[1, 0] + 90) % 360 - 180
        error = max(np.abs(scales / scale[:, None] - 1).max(), abs(np.radians(shear)) / 2)
        if error > _DISTORTED:
            warn(
                f"{self.crs.name} scales distances unevenly across the data, which distorts depths and gradients by "
                f"up to {error:.0%}. Project the data to a conformal map that is centred on them, or split them."
            )
        convergence = float(azimuths[1, 0] + shear / 2)
        return dataclasses.replace(frame, convergence=convergence, scale=(float(scale[0]), float(scale[1])))

    def from_file(self, east: np.ndarray, north: np.ndarray) -> Pair:
        """Points in the file's own coordinates, already in metres, on the map."""
        if not self.reprojected:
            return east, north
        assert self.source is not None and self.crs is not None
        return projection.transform(projection.in_metres(self.source), self.crs, east, north)

    def into(self, crs: "pyproj.CRS | None", east: np.ndarray, north: np.ndarray) -> Pair:
        """Points of this map on another, such as an elevation grid's. If either is unknown, they are the same."""
        if crs is None or self.crs is None or crs == self.crs:
            return east, north
        return projection.transform(self.crs, crs, east, north)

    def scales_on(self, crs: "pyproj.CRS | None", east: np.ndarray, north: np.ndarray) -> Pair:
        """The scales along both axes of the map that `into` gives, at each of these points on it."""
        if (crs := crs or self.crs) is None:
            return np.ones(east.size), np.ones(east.size)
        scales = projection.local_axes(crs, east, north)[0]
        return scales[0], scales[1]

    def beyond(self, east: np.ndarray, north: np.ndarray) -> np.ndarray:
        """The metres by which points on the map lie outside the region."""
        if self.region is None:
            return np.zeros(np.shape(east))
        west, most_east, south, most_north = self.region
        outside = np.hypot(east - np.clip(east, west, most_east), north - np.clip(north, south, most_north))
        return np.nan_to_num(outside, nan=np.inf, posinf=np.inf)

    @property
    def size(self) -> float:
        """The diagonal of the region."""
        return float(np.hypot(*np.ptp(np.reshape(self.region or (0,) * 4, (2, 2)), axis=1)))

    @property
    def too_far(self) -> float:
        """The metres beyond the region at which another file cannot belong to the same job."""
        return max(10 * self.size, 50e3)


def to_text(frame: Frame) -> str:
    """The frame as JSON, to store with a model."""
    systems = {key: crs and crs.to_wkt() for key in _SYSTEMS for crs in [getattr(frame, key)]}
    return json.dumps(vars(frame) | systems)


def from_text(text: str) -> Frame:
    """The inverse of `to_text`."""
    stored = {key: tuple(item) if isinstance(item, list) else item for key, item in json.loads(text).items()}
    stored["columns"] = tuple(map(tuple, stored.get("columns", ())))
    return Frame(**stored | {key: stored[key] and pyproj.CRS.from_wkt(stored[key]) for key in _SYSTEMS})  # type: ignore
